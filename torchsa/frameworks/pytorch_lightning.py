"""The callback that `pytorch_lightning` finds through its entry point."""

from pytorch_lightning import Callback

from torchsa.frameworks.lightning_hooks import AverageHooks


class KeepAverage(AverageHooks, Callback):
    """Validates, saves and leaves the average of an `AveragedAdamW`."""
