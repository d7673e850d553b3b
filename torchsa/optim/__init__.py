"""Optimizers, one a file, and the scaling rules and averages that they share."""
