"""A user's variables, with their names and choices, as one vector of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchsa.core.arrays import as_array, refuse_entries
from torchsa.solve.domain import Domain, as_domain, as_ends, as_limits
from torchsa.solve.minimize import constants as c
from torchsa.solve.minimize.space import Faces, Space


class Variables:
    """A plan has the numeric entries in order, and then a switch for each value of each choice.

    Attributes:
        names: Those of the numeric entries.
        domain: The plans' start and bounds, as given.
        settings: For each choice, a plan for each value, with only that value's switch on.
        terms: Everything but the domain that tells one problem from another.
    """

    def __init__(
        self,
        x0: Any,
        bounds: Any,
        integrality: Any = None,
        constraints: Any = None,
        limits: Any = None,
        choices: Any = None,
        argument: str = "x0",
    ) -> None:
        self._argument = argument
        self.keys = list(x0) if isinstance(x0, Mapping) else None
        self.choices = self._as_choices(choices)
        self.shapes: dict[Any, tuple[int, ...]] = {}
        if self.keys is not None:
            parts = {
                k: _as_numbers(f"{argument}[{k!r}]", x0[k])
                for k in self.keys
                if k not in self.choices
            }
            self.shapes = {key: part.shape for key, part in parts.items()}
            start = np.concatenate([np.zeros(0), *map(np.ravel, parts.values())])
            self.names = [name for key in self.shapes for name in self.entries(key)]
        else:
            start = as_domain(x0, None, None, argument).start
            self.names = [f"x[{place}]" for place in range(len(start))]
        count, ends = len(start), as_limits(limits)
        numeric = self._as_domain(start, bounds)
        is_whole, rules = self._as_integrality(integrality, start), _as_faces(constraints, count)
        self.terms = {
            "integrality": np.flatnonzero(is_whole).tolist(),
            "constraints": np.column_stack(rules).tolist(),
            "limits": ends.tolist(),
            "names": list(map(str, self.keys or [])),
            "choices": [list(map(_label, values)) for values in self.choices.values()],
        }
        sizes = [len(values) for values in self.choices.values()]
        total = count + sum(sizes)
        if total > c.MOST_MODELLED and (sizes or is_whole.any() or len(ends) or len(rules.low)):
            raise ValueError(
                f"Invalid x0 with {total:,} variables: integrality, choices, constraints and "
                f"limits take at most {c.MOST_MODELLED}. Tie some variables together."
            )
        _check_start(numeric, is_whole, rules)
        switches = np.eye(total - count, total, count)
        self.settings = np.split(switches, np.cumsum(sizes)[:-1]) if sizes else []
        plan = np.append(numeric.start, self.switches("x0", x0))
        self.domain = domain = Domain(
            plan, *np.hstack([numeric[1:], np.tile([[0], [1]], total - count)])
        )
        normals = np.pad(rules.normals, ((0, 0), (0, total - count)))
        normals = np.vstack([normals, *(rows.sum(0) for rows in self.settings)])
        faces = Faces(normals, *(np.append(end, [1] * len(sizes)) for end in rules[1:]))
        self.space = Space(domain, np.append(is_whole, [True] * sum(sizes)) == 1, faces, ends)
        if not self.space.region.size:
            named = f"constraints={constraints!r} and bounds" if len(rules.low) else f"{bounds=!r}"
            raise ValueError(f"Invalid {named}, which fix every variable. Widen one.")

    def given(self, plan: np.ndarray) -> Any:
        """As the user's function takes it."""
        if self.keys is None:
            return plan.copy()
        is_whole = self.by_name(self.space.is_whole)
        found = {
            key: (part.astype(int) if is_whole[key].all() else part.copy())
            for key, part in self.by_name(plan).items()
        }
        found = {key: part if part.ndim else part.item() for key, part in found.items()}
        for (key, values), rows in zip(self.choices.items(), self.settings):
            found[key] = values[int((rows @ plan).argmax())]
        return {key: found[key] for key in self.keys}

    def by_name(self, vector: np.ndarray) -> dict[Any, np.ndarray]:
        """The numeric variables' parts of it."""
        parts = np.split(vector, np.cumsum([np.prod(s, dtype=int) for s in self.shapes.values()]))
        return {key: part.reshape(shape) for (key, shape), part in zip(self.shapes.items(), parts)}

    def entries(self, key: Any) -> list[str]:
        return [f"{key}{list(index) or ''}" for index in np.ndindex(self.shapes[key])]

    def switches(self, name: str, x: Any) -> np.ndarray:
        """Those that the choices in `x` set."""
        found = []
        for key, values in self.choices.items():
            place = next((at for at, value in enumerate(values) if _is_same(value, x[key])), None)
            if place is None:
                raise ValueError(
                    f"Invalid {name}[{key!r}]={x[key]!r:.80}, which is not among its choices. Use "
                    f"one of {values!r:.200}."
                )
            found += [at == place for at in range(len(values))]
        return np.array(found, dtype=float)

    def _check_names(self, name: str, keys: Any, known: Any) -> None:
        if self.keys is None:
            raise TypeError(
                f"Invalid {name} with names, but {self._argument} has none. Make it a dict."
            )
        for key in keys:
            if key not in known:
                fault = "has choices" if key in self.keys else f"is not in {self._argument}"
                raise ValueError(f"Invalid {name} for {key!r}, which {fault}. Use {list(known)}.")

    def _as_choices(self, choices: Any) -> dict[Any, list[Any]]:
        if choices is None:
            return {}
        if not isinstance(choices, Mapping):
            raise TypeError(f"Invalid choices={choices!r:.80}. Give a dict of lists, by name.")
        self._check_names("choices", choices, self.keys)
        for key, values in choices.items():
            if isinstance(values, str | set | frozenset) or not hasattr(values, "__len__"):
                raise TypeError(f"Invalid choices[{key!r}]={values!r:.80}. Give a list.")
        return {key: list(choices[key]) for key in self.keys or [] if key in choices}

    def _as_domain(self, start: np.ndarray, bounds: Any) -> Domain:
        if isinstance(bounds, Mapping):
            self._check_names("bounds", bounds, self.shapes)
            sizes = {key: len(self.entries(key)) for key in self.shapes}
            ends = [as_ends(bounds.get(key), n, f"bounds[{key!r}]") for key, n in sizes.items()]
            bounds = np.hstack([np.zeros((2, 0)), *ends]).T
        return (
            as_domain(start, bounds, self.keys and self.names, self._argument)
            if len(start)
            else Domain(*[start] * 3)
        )

    def _as_integrality(self, given: Any, start: np.ndarray) -> np.ndarray:
        given = [given] if isinstance(given, str) else given
        if isinstance(given, set | Sequence) and any(isinstance(key, str) for key in given):
            given = dict.fromkeys(given, True)
        if isinstance(given, Mapping):
            self._check_names("integrality", given, self.shapes)
            parts = (np.broadcast_to(given.get(key, False), s) for key, s in self.shapes.items())
            given = [flag for part in parts for flag in part.ravel()]
        flags = as_array("integrality", False if given is None else given)
        flags = flags if flags.size else np.zeros(())
        if flags.shape not in ((), start.shape):
            raise ValueError(
                f"Invalid integrality of shape {flags.shape} for an x0 of length {len(start)}. Use "
                "one bool, or one for each variable."
            )
        refuse_entries("integrality", flags, (flags != 0) & (flags != 1), "Use True or False.")
        is_whole = np.broadcast_to(flags == 1, start.shape)
        cure = "Start at a whole number, since integrality asks for one."
        names = self.keys and self.names
        refuse_entries("x0", start, is_whole & (start != start.round()), cure, names)
        return is_whole


def _as_numbers(name: str, value: Any) -> np.ndarray:
    try:
        if isinstance(value, bool):
            raise TypeError
        return as_array(name, value)
    except TypeError:
        raise TypeError(
            f"Invalid {name}={value!r:.80}. Use a number or an array. To minimize, you may also "
            "list its values in choices=."
        ) from None


def _is_same(one: Any, other: Any) -> bool:
    is_equal = one is other or one == other
    return is_equal if isinstance(is_equal, bool) else np.array_equal(one, other)


def _label(value: Any) -> str:
    """The same in every process."""
    is_plain = isinstance(value, str | int | float | None)
    return repr(value) if is_plain else getattr(value, "__name__", type(value).__name__)


def _as_faces(constraints: Any, count: int) -> Faces:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts = [np.zeros((0, count + 2))]
    for constraint in [] if constraints is None else listed:
        if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            raise TypeError(
                f"Invalid constraints, with {constraint!r:.80}. Use scipy.optimize."
                "LinearConstraint. For any other, return its value as an output and give limits=."
            )
        dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(as_array("constraints.A", dense))
        if matrix.shape[1] != count:
            raise ValueError(
                f"Invalid constraints with {matrix.shape[1]} columns for an x0 of length {count}. "
                "Give each row one coefficient for each numeric entry."
            )
        ends = [np.broadcast_to(end, len(matrix)) for end in (constraint.lb, constraint.ub)]
        parts.append(np.column_stack([matrix, *ends]))
    table = np.vstack(parts)
    if not (table[:, -2] <= table[:, -1]).all():
        raise ValueError("Invalid constraints, which no point meets. Use lb <= ub in each row.")
    return Faces(table[:, :-2], table[:, -2], table[:, -1])


def _check_start(domain: Domain, is_whole: np.ndarray, rules: Faces) -> None:
    if not (is_broken := rules.broken(domain.start)).any():
        return
    found = rules.with_bounds(domain).extreme(0 * domain.start, domain.scale(), is_whole)
    if found is None:
        raise ValueError(
            "Invalid constraints, which no point meets within the bounds"
            f"{' in whole numbers' * bool(is_whole.any())}. Widen or drop one."
        )
    row = int(is_broken.argmax())
    value = rules.normals[row] @ domain.start
    raise ValueError(
        f"Invalid x0, at which row {row} of the constraints is {value:.10g}, "
        f"outside ({rules.low[row]:g}, {rules.high[row]:g}). Start where they hold, such as "
        f"{np.array2string(found + 0.0, separator=', ', threshold=50)}."
    )
