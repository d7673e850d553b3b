"""The hooks of the callback that Lightning loads into every `Trainer`, under either name."""

import functools
import inspect
import sys
from typing import TYPE_CHECKING, Any
from unittest import mock

if TYPE_CHECKING:
    from torchsa.frameworks.keeper import Keeper

_COPYING_STRATEGIES = {"DeepSpeedStrategy", "FSDPStrategy", "XLAFSDPStrategy"}


class AverageHooks:
    """With an `AveragedAdamW`, the model holds the average from a validation or an epoch's end
    until the next batch, in every checkpoint, and after `fit`. With any other it does nothing."""

    _keeper: "Keeper | None" = None

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        # Until this module is loaded there is no such optimizer, and nothing else need be loaded.
        if "torchsa.optim.averaged_adamw" not in sys.modules:
            return
        from torchsa.frameworks.batch_norm import RecentBatches
        from torchsa.frameworks.keeper import Keeper, averaging, refusal

        optimizers = averaging(trainer.optimizers)
        # Lightning adds one of these each time that a list of callbacks is used again.
        if not optimizers or self not in trainer.callbacks:
            return
        if found := _COPYING_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).mro()}:
            raise refusal(found.pop())
        # First, so that the other callbacks see what the module sees.
        others = [each for each in trainer.callbacks if not isinstance(each, AverageHooks)]
        trainer.callbacks = [self, *others]
        step = functools.partial(_training_step, trainer, pl_module)
        self._keeper = Keeper(optimizers, RecentBatches(pl_module, step, _map_tensors))

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if self._keeper:
            self._keeper.batches.per_epoch = trainer.num_training_batches
            # No hook runs before a checkpoint is made, and none at all for weights alone.
            save = functools.partial(type(trainer).save_checkpoint, trainer)
            trainer.save_checkpoint = functools.partial(_save_average, self._keeper, save)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        if self._keeper:
            self._keeper.hide()
            self._keeper.batches.add((batch, index))

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._keeper:
            self._keeper.show()

    on_train_epoch_end = on_train_end = on_validation_start

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish(trainer, refit=False)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        # Other ranks may not be here.
        self._finish(trainer, refit=trainer.world_size == 1)

    def _finish(self, trainer: Any, *, refit: bool) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper:
            vars(trainer).pop("save_checkpoint", None)
            keeper.show(refit=refit)


def _save_average(keeper: "Keeper", save: Any, *args: Any, **kwargs: Any) -> None:
    was_showing = keeper.is_showing
    keeper.show()
    try:
        save(*args, **kwargs)
    finally:
        if not was_showing:
            keeper.hide()


def _training_step(trainer: Any, module: Any, args: tuple[Any, int]) -> None:
    takes_index = len(inspect.signature(module.training_step).parameters) > 1
    with mock.patch.object(module, "log"), trainer.precision_plugin.train_step_context():
        module.training_step(*args[: 1 + takes_index])


def _map_tensors(batch: Any, function: Any) -> Any:
    from lightning_utilities import apply_to_collection
    from torch import Tensor

    return apply_to_collection(batch, Tensor, function, allow_frozen=True)
