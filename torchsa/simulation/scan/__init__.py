"""`sim.scan`: `loop` runs it, `transcript` notes a step, and `program` puts that on the tape."""
