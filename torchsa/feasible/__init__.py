"""Where a point may go: constraints, probes, directions and the quadratic programme."""
