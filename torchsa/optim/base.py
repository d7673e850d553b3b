"""What every optimizer here owes PyTorch: checked groups, safe checkpoints and `averaged()`."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchsa.core.modules import BufferSnapshot
from torchsa.core.shards import are_finite
from torchsa.core.torch_internals import load_state_dict_post_hooks, load_state_dict_pre_hooks
from torchsa.optim import swapping
from torchsa.optim.averaging import averaged_steps
from torchsa.optim.folding import fold_in
from torchsa.optim.saved_constraints import load_constraint, save_constraint
from torchsa.optim.scaling import Group, State
from torchsa.saving.checkpoints import check_stamp, stamp
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import Checkpointed, check_fields, declared_fields, migrated

_SCHEDULE = "schedule"


class AveragingOptimizer(Optimizer, Checkpointed):
    """Holds state in tensors and primitives alone: counters in groups, buffers by parameter.

    A subclass gives `_checked_options`, `_initial_state` and `step`.

    The saved fields are a group's: its options, which `defaults` declares, and those below. A
    migration gets one group, in which "params" lists each parameter's buffers, or `None`.
    """

    checkpointed: tuple[str, ...] = ("params", "step", "gain", "owed_share", "swapped")
    _kind: str
    # The parameters hold their averages inside any block of `averaged()`, and in eval mode.
    _blocks, _is_eval = 0, False
    _is_pinned = False  # See `pinned`.

    def _checked_options(self, group: Group) -> dict[str, Any]:
        raise NotImplementedError

    def _initial_state(self, group: Group, param: Tensor) -> State:
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which starts its own step count."""
        super().add_param_group(dict(param_group))
        group = self.param_groups.pop()
        group.update(self._checked_options(group))
        group.update(stamp(self._kind), step=0, gain=0.0, owed_share=0.0, swapped=False)
        # A tied weight that is listed twice must still take one step.
        places = {id(param): place for place, param in enumerate(group["params"])}.values()
        for key in {"params", "param_names"} & group.keys():
            group[key] = [group[key][place] for place in places]
        # Distributed checkpointing takes a dummy step on an optimizer whose state is empty.
        self._reset_state(group)
        self.param_groups.append(group)

    def _reset_state(self, group: Group) -> None:
        for param in group["params"]:
            if param.requires_grad and not nn.parameter.is_lazy(param):
                self.state[param] = self._initial_state(group, param)
            else:
                self.state.pop(param, None)

    def _stateful(self, group: Group, name: str) -> Iterator[tuple[Tensor, State]]:
        """The group's parameters that have the buffer `name`, each with its state."""
        for param in group["params"]:
            if name in (state := self.state.get(param, ())):
                yield param, state

    def _average(self, params: list[Tensor], share: float) -> None:
        if share:
            # A parameter that has never had a gradient has no state, and is its own average.
            tracked = [(p, state) for p in params if (state := self.state.get(p))]
            fold_in([state["average"] for _, state in tracked], [p for p, _ in tracked], share)

    @torch.no_grad()
    def _settle_average(self, group: Group) -> None:
        """Fold in the last iterate, if the step left that for later."""
        if group["owed_share"]:
            with uninterrupted():
                self._average(group["params"], group["owed_share"])
                group["owed_share"] = 0.0

    @contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Swap the averages into the parameters for the block, and the iterates back exactly.

        A model's `state_dict()` that is taken in the block stays the average after it.

        Args:
            model: A module whose buffers are restored afterwards too, so that BatchNorm's
                statistics can be refreshed inside the block.
        """
        if not any(group["average"] for group in self.param_groups):
            raise ValueError(
                "averaged() has nothing to show with average=None. Build the optimizer with "
                "average='weighted', or read the parameters as they are."
            )
        if self._is_pinned:
            yield
            return
        buffers = BufferSnapshot()
        if model is not None:
            buffers.add(model)
        self._adopt_loaded_weights()
        try:
            with uninterrupted():
                self._blocks += 1
                self._swap_in()
            self._check_finite_average()
            yield
        finally:
            with uninterrupted():
                self._blocks -= 1
                self._swap_out()
                if self._blocks or self._is_eval:
                    self._swap_in()
                buffers.restore()

    def _set_mode(self, *, is_eval: bool) -> None:
        if is_eval == self._is_eval or self._is_pinned:
            return
        if is_eval:
            self._check_resumed_iterates()
            self._check_finite_average()
        with uninterrupted():
            self._adopt_loaded_weights()
            self._is_eval = is_eval
            if is_eval:
                self._swap_in()
            elif not self._blocks:
                self._swap_out()

    def _swap_in(self) -> None:
        for group in self.param_groups:
            if averaged_steps(group) and not group["swapped"]:
                self._settle_average(group)
                group["swapped"] = True
                for param, state in self._stateful(group, "average"):
                    swapping.show_average(param, state, group["constraint"])
        torch.clear_autocast_cache()

    def _swap_out(self) -> None:
        for group in self.param_groups:
            for param, state in self._stateful(group, "iterate"):
                swapping.show_iterate(param, state)
            group["swapped"] = False
        torch.clear_autocast_cache()

    def _adopt_loaded_weights(self) -> None:
        """Weights that were loaded or edited in eval mode are where training goes on from."""
        if self._is_eval and not self._blocks:
            for group in self.param_groups:
                for param, state in self._stateful(group, "iterate"):
                    swapping.adopt_if_changed(param, state, group["constraint"])

    def _check_finite_average(self) -> None:
        held: list[tuple[Tensor, State]] = []
        for group in filter(averaged_steps, self.param_groups):
            self._settle_average(group)
            held += self._stateful(group, "average")
        if not are_finite([state["average"] for _, state in held]):
            raise RuntimeError(
                "The average is not finite, since the parameters were not at the start. Keep "
                "infinite entries, such as a mask's, in a buffer."
            )
        if not are_finite([state.get("iterate", param) for param, state in held]):
            warnings.warn(
                "Training has stopped making progress, since the iterate is not finite. The "
                "average is that of the steps before. Lower lr, or pass check_finite=True to "
                "refuse such a step when it happens.",
                stacklevel=4,
            )

    def _refuse_if_swapped(self, action: str) -> None:
        if self._blocks:
            raise RuntimeError(f"Cannot call {action}() inside averaged(). Leave the block first.")
        if self._is_eval and action == "step":
            raise RuntimeError(
                "Cannot call step() in eval mode, where the parameters hold their averages. Call "
                "optimizer.train() before the forward pass."
            )

    def _check_resumed_iterates(self) -> None:
        """After loading a checkpoint from inside `averaged()`, see that nothing undid the swap."""
        iterates = vars(self).get("_resumed_iterates")
        if iterates and not all(torch.equal(p, iterate.to(p)) for p, iterate in iterates.items()):
            raise RuntimeError(
                "The checkpoint was taken in eval mode or inside averaged(), and the model's "
                "averaged weights were loaded over the iterates. Load the model first and the "
                "optimizer second."
            )
        vars(self).pop("_resumed_iterates", None)

    def state_dict(self) -> dict[str, Any]:
        """The state, which `torch.load` opens with `weights_only=True`."""
        self._adopt_loaded_weights()
        for group in self.param_groups:
            self._settle_average(group)
        saved = super().state_dict()
        saved["state"] = {index: swapping.saved(state) for index, state in saved["state"].items()}
        for group in saved["param_groups"]:
            # Schedulers and grids leave NumPy scalars here, which `weights_only` rejects.
            group.update({name: _without_numpy(value) for name, value in group.items()})
            group["constraint"] = save_constraint(group["constraint"])
            # A schedule is code, so it comes from the optimizer that loads the checkpoint.
            group.update({name: _SCHEDULE for name in self.defaults if callable(group.get(name))})
            if isinstance(gain := group["gain"], Tensor):
                group["gain"] = 0.0 if gain.is_meta else gain.item()
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, or raise and stay unchanged."""
        self._refuse_if_swapped("load_state_dict")
        state_dict = dict(state_dict)
        for hook in load_state_dict_pre_hooks(self):
            state_dict = hook(self, state_dict) or state_dict
        # Not torch's loader, which casts fp32 averages to the parameter's dtype and shares memory.
        groups, state = self._parsed(state_dict)
        with uninterrupted():
            self._set_mode(is_eval=False)
            self.__setstate__({"state": state, "param_groups": groups})
        for post_hook in load_state_dict_post_hooks(self):
            post_hook(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable")  # Torch adds it, but it is no option of ours.
        self._resumed_iterates = {
            param: saved["iterate"] for param, saved in self.state.items() if "iterate" in saved
        }
        self._swap_out()

    def _parsed(self, checkpoint: dict[str, Any]) -> tuple[list[Group], dict[Tensor, State]]:
        if not {"state", "param_groups"} <= checkpoint.keys():
            raise ValueError(
                f"Invalid state_dict with keys {list(checkpoint)[:5]}. Pass what the optimizer's "
                "state_dict() returned."
            )
        saved_groups = [self._migrated(g, checkpoint["state"]) for g in checkpoint["param_groups"]]
        sizes = [[len(g["params"]) for g in groups] for groups in (saved_groups, self.param_groups)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"The checkpoint has groups of {sizes[0]} parameters, but the optimizer has "
                f"{sizes[1]}. Build it with the same groups, in the same order."
            )
        groups, state = [], defaultdict[Tensor, State](dict)
        indices = (index for group in checkpoint["param_groups"] for index in group["params"])
        for saved, current in zip(saved_groups, self.param_groups):
            group = {key: current[key] for key in ("param_names",) if key in current} | saved
            group["params"] = current["params"]
            group["constraint"] = load_constraint(saved["constraint"], current["constraint"])
            for name in self.defaults:
                if isinstance(saved[name], str) and saved[name] == _SCHEDULE:
                    group[name] = _same_schedule(name, current[name])
            group.update(self._checked_options(group))
            for buffers, param in zip(saved["params"], group["params"]):
                index = next(indices)
                if buffers is not None:
                    state[param] = self._parsed_buffers(group, param, index, buffers)
            groups.append(group)
        return groups, state

    def _migrated(self, saved: Group, states: dict[Any, State]) -> Group:
        """A saved group in the present format, with the buffers in place of their indices."""
        version = check_stamp(saved, self._kind)
        if "params" in saved:
            buffers = [dict(states[i]) if i in states else None for i in saved["params"]]
            saved = saved | {"params": buffers}
        group = migrated(self, saved, version) | stamp(self._kind)
        # Schedulers and users keep entries of their own in a group.
        needed = self.defaults.keys() | declared_fields(self)
        check_fields(self, group.keys() & needed, needed)
        return group

    def _parsed_buffers(self, group: Group, param: Tensor, index: Any, saved: State) -> State:
        expected = self._initial_state(group, torch.empty_like(param, device="meta"))
        # A scheduler may turn momentum on or off, so its buffer may or may not be there.
        optional = {"momentum_buffer": param}
        if group["swapped"] and "average" in expected:
            expected["iterate"] = param
        if mismatched := (expected.keys() ^ saved.keys()) - optional.keys():
            raise ValueError(
                f"The checkpoint's state for parameter {index} lacks or adds {sorted(mismatched)}. "
                "Load it whole, as it was saved."
            )
        buffers = {}
        for name, values in saved.items():
            like = (optional | expected)[name]
            if values.shape != like.shape:
                raise ValueError(
                    f"The checkpoint's {name} for parameter {index} has shape "
                    f"{tuple(values.shape)}, but {tuple(like.shape)} is needed. Build the "
                    "optimizer on the same parameters, in the same order."
                )
            buffers[name] = torch.empty_like(like, device=param.device).copy_(values)
        return buffers


def current_average(optimizer: Optimizer, group: Group, param: Tensor) -> Tensor | None:
    """What `averaged()` would show, in fp32 or wider, or `None` if that is the iterate."""
    if not isinstance(optimizer, AveragingOptimizer):
        return None
    optimizer._settle_average(group)  # noqa: SLF001
    return optimizer.state.get(param, {}).get("average") if averaged_steps(group) else None


@contextmanager
def pinned(optimizer: Optimizer) -> Iterator[None]:
    """The parameters keep what they hold, though the block calls `eval()` or `averaged()`."""
    with ExitStack() as undo:
        if isinstance(optimizer, AveragingOptimizer):
            undo.callback(setattr, optimizer, "_is_pinned", False)
            optimizer._is_pinned = True  # noqa: SLF001
        yield


def _without_numpy(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_without_numpy, value))
    return value.item() if isinstance(value, np.generic) else value


def _same_schedule(name: str, current: Any) -> Any:
    if not callable(current):
        raise ValueError(
            f"The checkpoint's {name} was a schedule, but the optimizer has {name}={current!r}. "
            "Build it with that schedule, then load."
        )
    return current
