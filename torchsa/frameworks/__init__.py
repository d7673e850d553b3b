"""Callbacks by which a training framework validates, saves and leaves the average."""
