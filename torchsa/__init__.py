"""Stochastic approximation for PyTorch. The public API is the names in `__all__`."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from torchsa.core.constraints import Ball, Box, Constraint, ExpandingBox, Simplex
    from torchsa.core.costs import SimulationError
    from torchsa.core.schedules import Decay, Growth, PowerLR
    from torchsa.estimators.auto import Auto
    from torchsa.estimators.base import GradientEstimator
    from torchsa.estimators.black_box import BlackBox
    from torchsa.estimators.finite_difference import FiniteDifference
    from torchsa.estimators.hybrid import Hybrid
    from torchsa.estimators.importance_reuse import ImportanceReuse
    from torchsa.estimators.measure_valued import MeasureValued
    from torchsa.estimators.pathwise import Pathwise
    from torchsa.estimators.sample import Sample
    from torchsa.estimators.score_function import ScoreFunction
    from torchsa.estimators.simulation import SimulationEstimator
    from torchsa.estimators.smoothed_pathwise import SmoothedPathwise
    from torchsa.estimators.spsa import SPSA
    from torchsa.inference.compare import compare
    from torchsa.inference.confidence import Confidence
    from torchsa.inference.plan import plan
    from torchsa.monitor import Monitor
    from torchsa.optim.asynchronous import AsynchronousSA
    from torchsa.optim.averaged_adamw import AveragedAdamW
    from torchsa.optim.newton import Newton
    from torchsa.optim.robbins_monro import RobbinsMonro
    from torchsa.optim.two_timescale import TwoTimescale
    from torchsa.optim.zeroth_order import ZerothOrder
    from torchsa.risk.boosted import QuantileBoosted
    from torchsa.risk.distortion import Distortion
    from torchsa.risk.measures import CVaR
    from torchsa.risk.quantile import Quantile
    from torchsa.risk.tracker import QuantileTracker
    from torchsa.simulation.simulation import Simulation
    from torchsa.solve.derivatives import derivatives
    from torchsa.solve.find_root import find_root
    from torchsa.solve.minimize import minimize
    from torchsa.solve.minimize.ask_tell import AskTell
    from torchsa.solve.optimize import optimize
    from torchsa.solve.partition import partition
    from torchsa.solve.select import select

__all__ = [
    "SPSA",
    "AskTell",
    "AsynchronousSA",
    "Auto",
    "AveragedAdamW",
    "Ball",
    "BlackBox",
    "Box",
    "CVaR",
    "Confidence",
    "Constraint",
    "Decay",
    "Distortion",
    "ExpandingBox",
    "FiniteDifference",
    "GradientEstimator",
    "Growth",
    "Hybrid",
    "ImportanceReuse",
    "MeasureValued",
    "Monitor",
    "Newton",
    "Pathwise",
    "PowerLR",
    "Quantile",
    "QuantileBoosted",
    "QuantileTracker",
    "RobbinsMonro",
    "Sample",
    "ScoreFunction",
    "Simplex",
    "Simulation",
    "SimulationError",
    "SimulationEstimator",
    "SmoothedPathwise",
    "TwoTimescale",
    "ZerothOrder",
    "compare",
    "derivatives",
    "find_root",
    "minimize",
    "optimize",
    "partition",
    "plan",
    "select",
]

# Each name loads when first used, since Lightning imports this package into every program.
_MODULES = {
    "core.constraints": "Ball Box Constraint ExpandingBox Simplex",
    "core.costs": "SimulationError",
    "core.schedules": "Decay Growth PowerLR",
    "estimators.auto": "Auto",
    "estimators.base": "GradientEstimator",
    "estimators.black_box": "BlackBox",
    "estimators.finite_difference": "FiniteDifference",
    "estimators.hybrid": "Hybrid",
    "estimators.importance_reuse": "ImportanceReuse",
    "estimators.measure_valued": "MeasureValued",
    "estimators.pathwise": "Pathwise",
    "estimators.sample": "Sample",
    "estimators.score_function": "ScoreFunction",
    "estimators.simulation": "SimulationEstimator",
    "estimators.smoothed_pathwise": "SmoothedPathwise",
    "estimators.spsa": "SPSA",
    "inference.compare": "compare",
    "inference.confidence": "Confidence",
    "inference.plan": "plan",
    "monitor": "Monitor",
    "optim.asynchronous": "AsynchronousSA",
    "optim.averaged_adamw": "AveragedAdamW",
    "optim.newton": "Newton",
    "optim.robbins_monro": "RobbinsMonro",
    "optim.two_timescale": "TwoTimescale",
    "optim.zeroth_order": "ZerothOrder",
    "risk.boosted": "QuantileBoosted",
    "risk.distortion": "Distortion",
    "risk.measures": "CVaR",
    "risk.quantile": "Quantile",
    "risk.tracker": "QuantileTracker",
    "simulation.simulation": "Simulation",
    "solve.derivatives": "derivatives",
    "solve.find_root": "find_root",
    "solve.minimize": "minimize",
    "solve.minimize.ask_tell": "AskTell",
    "solve.optimize": "optimize",
    "solve.partition": "partition",
    "solve.select": "select",
}


def __getattr__(name: str) -> _typing.Any:
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(_importlib.import_module(f"torchsa.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'torchsa' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
