"""Stochastic approximation for PyTorch. The public API is the names in `__all__`."""

import importlib as _importlib
import typing as _typing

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

if _typing.TYPE_CHECKING:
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

# The solvers are a third of the package's modules, so they load when first used.
_SOLVERS = {"AskTell": "minimize.ask_tell"} | {
    name: name
    for name in ("derivatives", "find_root", "minimize", "optimize", "partition", "select")
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _SOLVERS:
        raise AttributeError(f"module 'torchsa' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"torchsa.solve.{_SOLVERS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_SOLVERS})
