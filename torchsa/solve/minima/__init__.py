"""The stages of `minimize`. Each proposes points, and learns from their values, NaN for a failure.

A stage's attributes are its checkpoint, so they hold only numbers and arrays.
"""
