"""A whole objective on the tape: recording it, running it, and checking it against torch."""
