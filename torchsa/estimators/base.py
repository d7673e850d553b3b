"""What every gradient estimator is: a module whose call returns a surrogate loss."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchsa.saving.checkpoints import check_stamp, pack, stamp, unpack
from torchsa.saving.saved_state import Checkpointed, loaded_attributes, saved_fields

_STATE_KEY = "_extra_state"


class GradientEstimator(nn.Module, Checkpointed):
    """The base of all estimators. Calling one returns a surrogate loss.

    The surrogate's value estimates the objective, and its autograd gradient is the gradient
    estimate. So it feeds any optimizer, adds to other losses and accumulates.

    An estimator has no parameters or buffers. Its state is one uint8 tensor in `state_dict()`,
    which may be absent on loading. `.eval()` changes nothing; grad mode decides whether a call
    trains.

    Attributes:
        evaluations: The replications spent so far.
        stats: The figures of the last training call, by name: numbers, or lists of them.
        checkpointed: The names of the attributes that a checkpoint holds. A subclass lists only
            those that it adds.

    Examples:
        >>> estimator = sa.Pathwise(seed=0)
        >>> isinstance(estimator, sa.GradientEstimator), list(estimator.state_dict())
        (True, ['_extra_state'])
    """

    checkpointed: tuple[str, ...] = ("evaluations",)

    def __init__(self) -> None:
        super().__init__()
        self.evaluations = 0
        self.stats: dict[str, Any] = {}

    @property
    def _kind(self) -> str:
        """Whose checkpoints it takes."""
        return type(self).__name__

    def get_extra_state(self) -> Tensor:
        return pack(self._packed())

    def _packed(self) -> dict[str, Any]:
        return {**stamp(self._kind), "state": saved_fields(self)}

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        version = check_stamp(saved, self._kind)
        vars(self).update(loaded_attributes(self, saved.get("state"), version))

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Resume bit for bit, or raise and stay unchanged, as does any estimator inside."""
        estimators = self._estimators_by_key("")
        if not strict and any(key in state_dict for key in estimators):
            # Some loaders hand over one entry at a time, so the others keep their present states.
            absent = estimators.keys() - state_dict.keys()
            state_dict = {**state_dict, **{k: estimators[k].get_extra_state() for k in absent}}
        before = [(estimator, dict(vars(estimator))) for estimator in estimators.values()]
        try:
            return super().load_state_dict(state_dict, strict, assign)
        except BaseException:
            # Torch refuses an unexpected key only after it has loaded the rest.
            for estimator, attributes in before:
                vars(estimator).update(attributes)
            raise

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        *args: Any,
    ) -> None:
        self._check_inner_states(state_dict, prefix)
        key = prefix + _STATE_KEY
        if key in state_dict and not _has_state(state_dict, key):
            state_dict = {name: value for name, value in state_dict.items() if name != key}
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, *args
        )
        if key in missing_keys:
            # Weights saved before the estimator was added must still load strictly.
            missing_keys.remove(key)

    def _check_inner_states(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        """Torch loads a wrapper before the estimator inside it, whose refusal would be too late."""
        estimators = self._estimators_by_key(prefix)
        found = [key for key in estimators if _has_state(state_dict, key)]
        if found and (lacking := [key for key in estimators if key not in found]):
            raise ValueError(
                f"The checkpoint has {found} but lacks {lacking}, and a {type(self).__name__} "
                "resumes only together with the estimator that it wraps. Load both states, or "
                "delete both to start afresh."
            )
        for key in found[1:]:
            copy.copy(estimators[key]).set_extra_state(state_dict[key])

    def _estimators_by_key(self, prefix: str) -> dict[str, "GradientEstimator"]:
        """This estimator and then those inside it, each under the key of its state."""
        return {
            prefix + (f"{name}." if name else "") + _STATE_KEY: module
            for name, module in self.named_modules()
            if isinstance(module, GradientEstimator)
        }


def _has_state(state_dict: Mapping[str, Any], key: str) -> bool:
    """A loader may stand a meta tensor in for an entry that the checkpoint lacks."""
    return key in state_dict and not getattr(state_dict[key], "is_meta", False)
