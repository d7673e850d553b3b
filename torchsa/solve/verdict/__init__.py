"""Judging a search's answer by plain values on fresh seeds, since no search vouches for itself."""
