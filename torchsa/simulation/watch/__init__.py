"""Seeing each torch operation of a run, to find its jumps and lost gradients."""
