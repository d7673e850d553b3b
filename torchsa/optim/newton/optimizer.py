"""Stochastic approximation that measures its own scales and curvature."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.checks import check_flag
from torchsa.core.costs import SimulationError, attempt_after
from torchsa.core.devices import float64_device
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, is_checked, paired
from torchsa.core.ranks import mean_over_ranks, rank, shared_seed, world_size
from torchsa.core.shards import refuse_sharded
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.core.tensors import as_real, widened
from torchsa.core.torch_internals import disable_dynamo
from torchsa.feasible.constraints import Box, Constraint, Simplex, check_constraint
from torchsa.optim.base import AveragingOptimizer
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.coordinates import Coordinates, key_of
from torchsa.optim.newton.reading import FieldReading
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import NewtonSearch, Unmeasurable
from torchsa.optim.newton.solution import Solution, solution
from torchsa.optim.options import checked_rate
from torchsa.optim.scaling import Group, State
from torchsa.saving.checkpoints import decode, encode, from_bytes
from torchsa.saving.interrupts import uninterrupted
from torchsa.saving.saved_state import loaded_attributes, saved_fields

_NO_LIMITS = np.zeros((0, 2))
# The first format that holds today's search.
_WHITENING_FORMAT = 3


class Newton(AveragingOptimizer):
    """Averaged Newton steps, with nothing to tune, for one coordinate or for a network.

        x ← x - gain · P · g,   answer = the mean of x - P · g

    P follows the inverse Hessian. It is fitted to differences of the gradient along random probes,
    on shared random numbers, which see through kinks. `averaged()` shows the answer, whose error is
    close to the least possible. After Li, "Preconditioned stochastic gradient descent", and Polyak
    and Juditsky, "Acceleration of stochastic approximation by averaging".

    Like `LBFGS`, it needs `step(closure)`, and calls the closure up to three times in a step. Those
    calls must differ in nothing but the parameters. An estimator in the closure, and torch's own
    generator, then repeat their numbers; take a minibatch before the step.

    Args:
        params: Tensors, or dicts that define groups.
        lr: The share of each step that is taken. It needs no tuning.
        constraint: A `Box` or a `Simplex`. The closure is never called outside it.
        maximize: Whether to climb.
        seed: The root of the closure's random numbers. `None` draws it from torch.

    Attributes:
        evaluations: The calls of the closure so far.

    Examples:
        >>> order = torch.zeros((), requires_grad=True)
        >>> estimator, optimizer = sa.Pathwise(replications=256), sa.Newton([order], seed=0)
        >>> def cost(sim):  # least at the median demand
        ...     return (order - sim.sample(torch.distributions.Normal(500.0, 20.0), (sim.n,))).abs()
        >>> def closure():
        ...     loss = estimator(cost)
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(300):
        ...     loss = optimizer.step(closure)
        >>> with optimizer.averaged():
        ...     print(round(order.item()))
        500
    """

    _kind = "Newton"
    # The first group holds the search of all, and the places of the parameters that it moves.
    checkpointed: tuple[str, ...] = ("search", "places", "average", "average_start")
    # A `(low, high)` row for each output after the cost. Only `optimize` has any.
    _limits = _NO_LIMITS
    _known: Coordinates | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        constraint: Constraint | None = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        self._failures = 0
        defaults = {"lr": lr, "constraint": constraint, "maximize": maximize}
        super().__init__(params, defaults | {"seed": resolve_seed(seed)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._failures, self._known = 0, None

    @property
    def evaluations(self) -> int:
        return self._search.calls if self._search else 0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. The search then starts again, from where the parameters are."""
        for name in ("maximize", "seed"):
            if (
                self.param_groups
                and param_group.get(name, self.defaults[name]) != self.param_groups[0][name]
            ):
                raise ValueError(
                    f"Invalid {name}={param_group.get(name)!r} in a group: all groups share one "
                    "search. Pass it to Newton itself."
                )
        super().add_param_group(param_group | {"search": None, "places": ""})
        try:
            self._coordinates(may_be_empty=True)
        except ValueError:
            for param in self.param_groups.pop()["params"]:
                self.state.pop(param, None)
            raise

    def _checked_options(self, group: Group) -> dict[str, Any]:
        refuse_sharded("Newton", [param for param in group["params"] if param.requires_grad])
        constraint = group["constraint"]
        check_constraint(constraint, group["params"])
        if not isinstance(constraint, Box | Simplex | None):
            raise ValueError(
                f"Invalid constraint={constraint!r} for Newton, which takes a Box or a Simplex. "
                "Use RobbinsMonro for any other."
            )
        options = {"lr": checked_rate(group), "maximize": check_flag("maximize", group["maximize"])}
        return options | {"average": "newton", "average_start": 0}

    def _initial_state(self, group: Group, param: Tensor) -> State:
        return {"average": widened(param.detach()).clone()}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at its start.

        The closure computes the loss, calls `backward()` on it and returns it. A step that fails
        changes nothing.
        """
        if not callable(closure):
            raise TypeError(
                f"Invalid closure={closure!r}: Newton measures at several points in a step. Pass "
                "a function that computes the loss, calls backward() and returns it."
            )
        return self._step(closure)

    @disable_dynamo
    def _step(self, closure: Callable[..., Any], replications: int | None = None) -> Any:
        self._refuse_if_swapped("step")
        self._check_resumed_iterates()
        coordinates, first = self._coordinates(), self.param_groups[0]
        region, start, search = self._region(), coordinates.read(), self._search
        # A user may have moved or thawed a parameter, and what was measured no longer holds.
        if (
            not search
            or first["places"] != str(coordinates.places)
            or not np.array_equal(search.point, start)
        ):
            search = NewtonSearch(region.project(start), coordinates.shapes, len(region.limits))
        pooled = round(max(search.average.work, c.LEAST_POOLED))
        seed = shared_seed(first["seed"], coordinates.params[0].device)
        key = derive_seed(seed, first["step"], attempt_after(self._failures))
        calls: list[tuple[Any, list[Tensor | None]]] = []
        errors: list[Exception] = []
        with ExitStack() as stack:
            buffers = None

            def measure(point: np.ndarray) -> FieldReading | None:
                nonlocal buffers
                # A module's buffers follow the step's first call alone.
                if calls and buffers is None:
                    buffers = stack.enter_context(repeated_runs([], is_synced=True))
                    stack.callback(buffers.restore)
                checks = not calls and is_checked(first["step"] + 1)
                pairing = Pairing(key, checks, pooled, replications, joins_steps=True)
                coordinates.write(region.project(point) if region.sums else point)
                try:
                    loss, table = self._measured(closure, coordinates, pairing)
                except ValueError as error:  # As from a law that refuses its parameter.
                    errors.append(error)
                    loss, table = None, np.full((1 + len(self._limits), 1 + len(point)), np.nan)
                reading = _over_ranks(table, pairing, coordinates)
                if reading is not None:
                    calls.append((loss, [param.grad for param in coordinates.params]))
                    if first["maximize"]:
                        reading.values[0], reading.gradients[0] = (
                            -reading.values[0],
                            -reading.gradients[0],
                        )
                return reading

            try:
                with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                    search = search.advanced(measure, region, coordinates.rates(), key)
            except BaseException as error:
                coordinates.write(start)
                if not isinstance(error, Unmeasurable):
                    raise
                self._failures += 1
                raise (errors[-1] if errors else _not_finite()) from None
            self._commit(search, coordinates, calls[0][1])
        return calls[0][0]

    def _measured(
        self, closure: Callable[[], Any], coordinates: Coordinates, pairing: Pairing
    ) -> tuple[Any, np.ndarray]:
        """The closure's result, and a row of its value and gradient for each output."""
        self.zero_grad()
        with paired(pairing), seeded_torch(derive_seed(pairing.key, rank())), torch.enable_grad():
            loss = closure()
        grads = [param.grad for param in coordinates.params]
        if loss is None or all(grad is None for grad in grads):
            raise TypeError(
                "Invalid closure, which gave Newton no loss or no gradient. Call backward() on the "
                "loss, and return it."
            )
        value = loss.detach().item() if isinstance(loss, Tensor) else float(loss)
        return loss, np.append(value, coordinates.flat(grads))[None]

    def _commit(
        self, search: NewtonSearch, coordinates: Coordinates, grads: list[Tensor | None]
    ) -> None:
        with uninterrupted():
            coordinates.write(search.point)
            for param, grad in zip(coordinates.params, grads):
                param.grad = grad
            self.param_groups[0].update(search=search, places=str(coordinates.places))
            for group in self.param_groups:
                group.update(step=group["step"] + 1, gain=checked_rate(group), owed_share=1.0)
            self._failures = 0

    @property
    def _search(self) -> NewtonSearch | None:
        return self.param_groups[0]["search"]

    def _region(self) -> Region:
        return self._coordinates().region

    def _coordinates(self, may_be_empty: bool = False) -> Coordinates:
        if self._known is None or self._known.key != key_of(self.param_groups, self._limits):
            self._known = Coordinates(self.param_groups, self._limits)
        coordinates = self._known
        if len(coordinates) > c.MAX_COORDINATES:
            raise ValueError(
                f"Invalid params with {len(coordinates):,} coordinates: Newton takes at most "
                f"{c.MAX_COORDINATES:,}. Freeze some, or use AveragedAdamW."
            )
        if not len(coordinates) and not may_be_empty:
            raise ValueError("Invalid params: all are frozen. Give some requires_grad=True.")
        return coordinates

    def _settle_average(self, group: Group) -> None:
        """The answer takes a pass over all segments, so it waits until it is read."""
        if group["owed_share"]:
            answers = {}
            if found := _searching(self):
                coordinates, search = found
                point = search.answer(self._region())
                answers = dict(zip(coordinates.params, coordinates.split(point)))
            with uninterrupted():
                for param in group["params"]:
                    if param in answers or param in self.state:
                        state = self._initial_state(group, param)
                        state["average"].copy_(answers.get(param, as_real(param.detach())))
                        self.state[param] = state
                group["owed_share"] = 0.0

    def state_dict(self) -> dict[str, Any]:
        """The state, which `torch.load` opens with `weights_only=True`."""
        saved = super().state_dict()
        if self._search:
            # As bytes, since a loader that copies in place needs a state of one shape.
            stream = io.BytesIO()
            torch.save(encode(saved_fields(self._search), "search"), stream)
            saved["param_groups"][0]["search"] = stream.getvalue()
        return saved

    def _parsed(self, checkpoint: dict[str, Any]) -> tuple[list[Group], dict[Tensor, State]]:
        groups, state = super()._parsed(checkpoint)
        if groups[0]["search"] is None:
            return groups, state
        fields = decode(from_bytes(groups[0]["search"]))
        version = checkpoint["param_groups"][0]["format_version"]
        if version < _WHITENING_FORMAT:
            groups[0]["search"] = self._from_saved_answer(fields, groups, state)
        else:
            groups[0]["search"] = search = NewtonSearch(np.zeros(1), [(1,)], 0)
            vars(search).update(loaded_attributes(search, fields, version))
        return groups, state

    def _from_saved_answer(
        self, fields: dict[str, Any], groups: list[Group], state: dict[Tensor, State]
    ) -> NewtonSearch | None:
        """Format 2 holds a dense search, which goes on as a new one from its answer."""
        coordinates = Coordinates(groups, self._limits)
        if groups[0]["places"] != str(coordinates.places):
            return None
        answer = coordinates.flat([state[param]["average"] for param in coordinates.params])
        search = NewtonSearch(answer, coordinates.shapes, len(self._limits))
        search.point, search.calls = fields["point"], fields["calls"]
        return search


def answer_of(optimizer: Newton, level: float) -> tuple[Coordinates, Solution] | None:
    """The optimizer's answer so far, if it has one for today's trainable parameters."""
    if not (found := _searching(optimizer)):
        return None
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return found[0], solution(found[1], optimizer._region(), level)  # noqa: SLF001


def _searching(optimizer: Newton) -> tuple[Coordinates, NewtonSearch] | None:
    coordinates, search = optimizer._coordinates(may_be_empty=True), optimizer._search  # noqa: SLF001
    is_current = optimizer.param_groups[0]["places"] == str(coordinates.places)
    return (coordinates, search) if search and is_current else None


def _over_ranks(
    table: np.ndarray, pairing: Pairing, coordinates: Coordinates
) -> FieldReading | None:
    """A row of a value and its gradient for each output, as all ranks' reading if it is finite."""
    rows, has_corners = pairing.rows or c.USUAL_BATCH, pairing.has_corners
    if world_size() > 1:
        message = torch.from_numpy(np.append(table, [rows, has_corners]))
        mean = mean_over_ranks(message.to(float64_device(coordinates.params[0]))).cpu().numpy()
        table, rows, has_corners = mean[:-2].reshape(table.shape), mean[-2], bool(mean[-1])
    if not np.isfinite(table).all():
        return None
    return FieldReading(table[:, 0], table[:, 1:], float(rows * world_size()), has_corners)


def _not_finite() -> SimulationError:
    return SimulationError(
        "The closure gave a loss or a gradient that is not finite, and Newton has no better point "
        "to fall back on. Start where the loss is defined, or keep it there with a constraint."
    )
