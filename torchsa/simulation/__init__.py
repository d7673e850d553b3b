"""One run of an objective: its handle, its random numbers, its trace, and the watch over it."""
