"""What every framework's callback does: show the average between steps, and hide it for them."""

from collections.abc import Iterable
from typing import Any

from torchsa.core.wrappers import unwrap_optimizer
from torchsa.frameworks.batch_norm import RecentBatches
from torchsa.optim.averaged_adamw import AveragedAdamW


def averaging(optimizers: Iterable[Any]) -> list[AveragedAdamW]:
    """Those of a framework's optimizers that are an `AveragedAdamW`, without their wrappers."""
    inner = (unwrap_optimizer(each) for each in optimizers)
    return [optimizer for optimizer in inner if isinstance(optimizer, AveragedAdamW)]


def refusal(strategy: str) -> ValueError:
    return ValueError(
        f"Invalid strategy {strategy} for AveragedAdamW: it keeps copies of the weights, which the "
        "average cannot reach. Use DDP or FSDP2, or torch.optim.AdamW."
    )


class Keeper:
    """Switches a model between its iterate and its average, with BatchNorm fitted to the latter.

    The iterate needs no statistics of its own, since a layer that trains uses its batch's.
    """

    def __init__(self, optimizers: list[AveragedAdamW], batches: RecentBatches) -> None:
        self.optimizers, self.batches, self.is_showing = optimizers, batches, False

    def show(self, *, refit: bool = True) -> None:
        self.is_showing = True
        for optimizer in self.optimizers:
            optimizer.eval()
        if refit:
            self.batches.refit()

    def hide(self) -> None:
        self.is_showing = False
        for optimizer in self.optimizers:
            optimizer.train()
