"""`sim.scan`: `loop` runs it, `tape` records a step, and `program` compiles the record."""
