"""The callback that `lightning.pytorch` finds through its entry point."""

from lightning.pytorch import Callback

from torchsa.frameworks.lightning_hooks import AverageHooks


class KeepAverage(AverageHooks, Callback):
    """Validates, saves and leaves the average of an `AveragedAdamW`."""
