"""Checkpoints: their format, their migrations, their file, and Ctrl-C that leaves a whole state."""
