"""Stochastic approximation that measures its own scales and curvature."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsa.core.checkpoints import FORMAT_VERSION, decode, encode
from torchsa.core.checks import check_flag
from torchsa.core.constraints import Box, Constraint, Simplex, check_constraint
from torchsa.core.costs import SimulationError, attempt_after
from torchsa.core.devices import float64_device
from torchsa.core.interrupts import uninterrupted
from torchsa.core.modules import repeated_runs
from torchsa.core.pairing import Pairing, is_checked, paired
from torchsa.core.ranks import mean_over_ranks, rank, shared_seed, world_size
from torchsa.core.saved_state import loaded_attributes, saved_fields
from torchsa.core.shards import refuse_sharded
from torchsa.core.streams import derive_seed, resolve_seed, seeded_torch
from torchsa.core.tensors import as_real, widened
from torchsa.core.torch_internals import disable_dynamo
from torchsa.optim.base import AveragingOptimizer
from torchsa.optim.newton import constants as c
from torchsa.optim.newton.coordinates import Coordinates
from torchsa.optim.newton.evidence import Reading
from torchsa.optim.newton.region import Region
from torchsa.optim.newton.search import Search, Unmeasurable
from torchsa.optim.newton.solution import Solution, solution
from torchsa.optim.options import checked_rate
from torchsa.optim.scaling import Group, State

_NO_LIMITS = np.zeros((0, 2))


class Newton(AveragingOptimizer):
    """Averaged Newton steps, with nothing to tune, for up to 500 coordinates.

        answer = x̄ - H⁻¹ḡ,   covariance = H⁻¹ΣH⁻¹ / n

    It finds each coordinate's scale on the way in. Then it measures H by differences of the
    gradient on shared random numbers, which see through kinks, and averages the gradients near the
    minimum. `averaged()` shows the answer, whose error is close to the least possible. After
    Pasupathy and Kim, "The stochastic root-finding problem: overview, solutions, and open
    questions".

    Like `LBFGS`, it needs `step(closure)`, and calls the closure up to once for each coordinate in
    some steps. Those calls must differ in nothing but the parameters. An estimator in the closure,
    and torch's own generator, then repeat their numbers; take a minibatch before the step.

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
        self._failures = 0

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
        coordinates = self._coordinates()
        region, start, search = coordinates.region(), coordinates.read(), self._search
        first = self.param_groups[0]
        # A user may have moved or thawed a parameter, and what was measured no longer holds.
        if (
            not search
            or first["places"] != str(coordinates.places)
            or not np.array_equal(search.point, start)
        ):
            search = Search(region.project(start))
        pooled = 2 * max(round(search.rows), 1)
        seed = shared_seed(first["seed"], coordinates.params[0].device)
        key = derive_seed(seed, first["step"], attempt_after(self._failures))
        calls: list[tuple[Any, list[Tensor | None]]] = []
        errors: list[Exception] = []
        with ExitStack() as stack:
            stack.callback(lambda: coordinates.write(start))
            buffers = None

            def measure(point: np.ndarray) -> Reading | None:
                nonlocal buffers
                # A module's buffers follow the step's first call alone.
                if calls and buffers is None:
                    buffers = stack.enter_context(repeated_runs([], is_synced=True))
                    stack.callback(buffers.restore)
                checks = not calls and is_checked(first["step"] + 1)
                pairing = Pairing(key, checks, pooled, replications)
                coordinates.write(point)
                try:
                    loss, table = self._measured(closure, coordinates, pairing)
                except ValueError as error:  # As from a law that refuses its parameter.
                    errors.append(error)
                    loss, table = None, np.full((1 + len(self._limits), 1 + len(point)), np.nan)
                if world_size() > 1:
                    device = float64_device(coordinates.params[0])
                    table = mean_over_ranks(torch.from_numpy(table).to(device)).cpu().numpy()
                if not np.isfinite(table).all():
                    return None
                calls.append((loss, [param.grad for param in coordinates.params]))
                table[0] *= -1 if first["maximize"] else 1
                rows = pairing.rows or c.USUAL_BATCH
                return Reading(point, table, rows * world_size())

            try:
                with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                    search = search.advanced(measure, region, coordinates.rates())
            except Unmeasurable:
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

    def _commit(self, search: Search, coordinates: Coordinates, grads: list[Tensor | None]) -> None:
        with uninterrupted():
            coordinates.write(search.point)
            for param, grad in zip(coordinates.params, grads):
                param.grad = grad
            self.param_groups[0].update(search=search, places=str(coordinates.places))
            for group in self.param_groups:
                group.update(step=group["step"] + 1, gain=checked_rate(group), owed_share=1.0)
            self._failures = 0

    @property
    def _search(self) -> Search | None:
        return self.param_groups[0]["search"]

    def _coordinates(self, may_be_empty: bool = False) -> Coordinates:
        coordinates = Coordinates(self.param_groups, self._limits)
        if len(coordinates) > c.MAX_COORDINATES:
            raise ValueError(
                f"Invalid params with {len(coordinates):,} coordinates: Newton keeps a dense "
                f"Hessian, and takes at most {c.MAX_COORDINATES}. Use RobbinsMonro."
            )
        if not len(coordinates) and not may_be_empty:
            raise ValueError("Invalid params: all are frozen. Give some requires_grad=True.")
        return coordinates

    def _settle_average(self, group: Group) -> None:
        """The answer takes a small quadratic programme, so it waits until it is read."""
        if group["owed_share"]:
            found = answer_of(self)
            answers = dict(zip(found[0].params, found[0].split(found[2].point))) if found else {}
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
        if groups[0]["search"] is not None:
            fields = decode(torch.load(io.BytesIO(groups[0]["search"]), weights_only=True))
            version = checkpoint["param_groups"][0].get("format_version", FORMAT_VERSION)
            groups[0]["search"] = search = Search(np.zeros(1))
            search.restore(loaded_attributes(search, fields, version))
        return groups, state


def answer_of(optimizer: Newton) -> tuple[Coordinates, Region, Solution] | None:
    """The optimizer's answer so far, if it has one for today's trainable parameters."""
    coordinates, search = optimizer._coordinates(may_be_empty=True), optimizer._search
    if not search or optimizer.param_groups[0]["places"] != str(coordinates.places):
        return None
    region = coordinates.region()
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return coordinates, region, solution(search, region)


def _not_finite() -> SimulationError:
    return SimulationError(
        "The closure gave a loss or a gradient that is not finite, and Newton has no better point "
        "to fall back on. Start where the loss is defined, or keep it there with a constraint."
    )
