"""Watching a training loop: its curves, its held-out scores, and what to change."""

from torchsa.monitor.hooks import Monitor

__all__ = ["Monitor"]
