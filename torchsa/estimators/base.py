"""What every gradient estimator is: a module whose call returns a surrogate loss."""

from typing import Any

from torch import Tensor, nn

from torchsa.core.checkpoints import check_stamp, pack, stamp, unpack


class GradientEstimator(nn.Module):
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

    def get_extra_state(self) -> Tensor:
        return pack({**stamp(type(self).__name__), "state": self._state()})

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        check_stamp(saved, type(self).__name__)
        if mismatched := set(saved["state"]) ^ set(self._state()):
            raise ValueError(
                f"The checkpoint and this {type(self).__name__} differ in {sorted(mismatched)}. "
                "Load it into an estimator built like the one that saved it."
            )
        self._check_loaded(saved["state"])
        self._restore(saved["state"])

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _check_loaded(self, state: dict[str, Any]) -> None:
        """Refuse a state that does not fit this estimator's options."""

    def _state(self) -> dict[str, Any]:
        lists = (vars(cls).get("checkpointed", ()) for cls in reversed(type(self).__mro__))
        return {name: getattr(self, name) for names in lists for name in names}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        key = prefix + "_extra_state"
        if key not in state_dict or getattr(state_dict[key], "is_meta", False):
            # Weights saved before the estimator was added must still load strictly.
            state_dict = {**state_dict, key: self.get_extra_state()}
        super()._load_from_state_dict(state_dict, prefix, *args)
