"""Gradient estimators, one method a file."""
