"""The parts of `derivatives`."""
