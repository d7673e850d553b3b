"""The callback for Hugging Face's `Trainer`."""

import functools
from contextlib import ExitStack
from typing import Any

from accelerate.utils import recursively_apply, send_to_device
from torch.distributed.fsdp import FullyShardedDataParallel
from transformers import TrainerCallback
from transformers.trainer_utils import has_length

from torchsa.core.torch_internals import disable_dynamo
from torchsa.core.wrappers import unwrap_optimizer
from torchsa.frameworks.batch_norm import RecentBatches
from torchsa.frameworks.keeper import Keeper, averaging, refusal


class KeepAverage(TrainerCallback):
    """Makes the `Trainer` evaluate, save and leave the average of an `AveragedAdamW`.

    The `Trainer` calls the optimizer's `eval()` only to evaluate. This covers saving without
    evaluating, the end of training and `load_best_model_at_end`, and it fits BatchNorm's
    statistics to the average.

    Examples:
        >>> from torchsa.frameworks.transformers import KeepAverage
        >>> callbacks = [KeepAverage()]  # for Trainer(..., callbacks=callbacks)
    """

    def __init__(self) -> None:
        self._hooks, self._saving, self._is_stepping = ExitStack(), ExitStack(), False

    def on_train_begin(self, args: Any, state: Any, control: Any, **held: Any) -> None:
        model, loader = held["model"], held["train_dataloader"]
        if not (optimizers := averaging([held["optimizer"]])):
            kind = type(unwrap_optimizer(held["optimizer"])).__name__
            raise ValueError(
                f"Invalid optimizer {kind} for KeepAverage. Pass the Trainer "
                "optimizers=(torchsa.AveragedAdamW(...), None), or leave the callback out."
            )
        if args.deepspeed or isinstance(model, FullyShardedDataParallel):
            raise refusal("DeepSpeed" if args.deepspeed else "FSDP1")
        step = functools.partial(_forward, model, args.device)
        self._keeper = Keeper(optimizers, RecentBatches(model, step, _map_tensors))
        if has_length(loader):
            self._keeper.batches.per_epoch = len(loader)
        self._hooks.close()  # Those of a run that failed.
        self._hooks.enter_context(model.register_forward_pre_hook(self._note, with_kwargs=True))
        self._hooks.enter_context(model.register_state_dict_pre_hook(self._before_state_dict))
        self._hooks.enter_context(
            model.register_state_dict_post_hook(lambda *_: self._saving.close())
        )

    def on_step_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._keeper.hide()
        self._is_stepping = True

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._is_stepping = False
        if control.should_evaluate or control.should_save:
            self._keeper.show()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # Any epoch may be the last, and the best model is loaded before `on_train_end`.
        self._is_stepping = False
        self._keeper.show()

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._hooks.close()
        self._keeper.show()
        del self._keeper

    @disable_dynamo
    def _note(self, model: Any, args: Any, kwargs: Any) -> None:
        if self._is_stepping and model.training:
            self._keeper.batches.add((args, kwargs))

    def _before_state_dict(self, *_: Any) -> None:
        """A later callback may have asked for this save. Only rank 0 may be here."""
        if not self._is_stepping:
            self._keeper.show(refit=False)
            return
        for optimizer in self._keeper.optimizers:  # The step may go on, or was interrupted.
            self._saving.enter_context(optimizer.averaged())


def _forward(model: Any, device: Any, inputs: Any) -> None:
    args, kwargs = send_to_device(inputs, device)
    model(*args, **kwargs)


def _map_tensors(batch: Any, function: Any) -> Any:
    return recursively_apply(function, batch)
