"""A run of `optimize` as a result for the user, and as curves for TensorBoard."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchsa.core.reporting import MAX_CURVES, as_tag
from torchsa.core.statistics import student_quantile
from torchsa.core.tensors import as_real
from torchsa.optim.newton.solution import FAULTS, Solution
from torchsa.solve.estimate import BROKEN
from torchsa.solve.loop import new_result
from torchsa.solve.optima.problem import labels

if TYPE_CHECKING:
    from torchsa.solve.optima.run import Run


def result_of(run: "Run") -> Any:
    answer, sign = run.answer(), -1 if run.problem["maximize"] else 1
    cost, error = sign * float(answer.values[0]), float(answer.value_errors[0])
    reach = student_quantile(run.level, answer.value_freedom) * error
    measured = run.gain()
    gain, doubt = sign * measured.mean, measured.reach(run.level)
    if answer.fault == "worse":
        gain = doubt = 0.0
    success, message = _verdict(run, answer)
    result = new_result(
        x=answer.point.copy(),
        names=_names(run),
        interval=answer.interval(run.level, run.region),
        level=run.level,
        at_bound=answer.on_bound,
        fun=cost,
        fun_stderr=error,
        fun_interval=(cost - reach, cost + reach),
        improvement=gain,
        improvement_interval=(gain - float(doubt), gain + float(doubt)),
        nfev=run.spent,
        nit=run.optimizer.param_groups[0]["step"],
        success=success,
        message=message,
    )
    if len(run.region.limits):
        outputs, errors = answer.values[1:].copy(), answer.value_errors[1:].copy()
        result.update(outputs=outputs, outputs_stderr=errors, binding=answer.multipliers != 0)
    return result


def figures_of(run: "Run") -> dict[str, Any]:
    result = result_of(run)
    figures = {"objective": result.fun, "outputs": result.get("outputs", np.zeros(0)).tolist()}
    if len(result.x) <= MAX_CURVES:
        rows = zip(result.names, run.coordinates.read(), result.x, *result.interval)
        for place, (name, iterate, answer, low, high) in enumerate(rows):
            tag = f"{place}_{as_tag(name).strip('_')}"
            figures |= {f"parameters/{tag}": iterate, f"average/{tag}": answer}
            figures[f"half_width/{tag}"] = (high - low) / 2
    return {tag: value for tag, value in figures.items() if np.isfinite(value).all()}


def _names(run: "Run") -> list[str]:
    return [
        f"{label}[{', '.join(map(str, index))}]" if index else label
        for label, param in zip(labels(run.optimizer), run.coordinates.params)
        for index in np.ndindex(as_real(param.detach()).shape)
    ]


def _verdict(run: "Run", answer: Solution) -> tuple[bool, str]:
    if not run.done:
        return False, "The search is under way."
    if answer.fault not in (None, "flat"):
        return False, f"No optimum was confirmed: {FAULTS[answer.fault]}."
    slack = BROKEN * answer.value_errors[1:] + 1e-6 * np.abs(answer.values[1:]) + 1e-12
    if (broken := np.abs(run.region.excess(answer.values)) > slack).any():
        return False, f"Output {broken.argmax()} is outside its limits. Widen them, or the bounds."
    if run.tolerance is not None and not run.is_precise:
        return False, "The budget ran out before the tolerance was met. Raise either."
    if answer.fault:
        return True, f"Found an optimum, but {FAULTS[answer.fault]}."
    return True, "Found an optimum" + " to within the tolerance" * (run.tolerance is not None) + "."
