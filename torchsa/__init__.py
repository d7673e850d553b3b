"""Stochastic approximation for PyTorch. The public API is the names in `__all__`."""

from torchsa.core.constraints import Ball, Box, Constraint, ExpandingBox, Simplex
from torchsa.core.costs import SimulationError
from torchsa.core.schedules import Decay, Growth, PowerLR
from torchsa.core.simulation import Simulation
from torchsa.estimators.base import GradientEstimator
from torchsa.estimators.finite_difference import FiniteDifference
from torchsa.estimators.hybrid import Hybrid
from torchsa.estimators.pathwise import Pathwise
from torchsa.estimators.sample import Sample
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.simulation import SimulationEstimator
from torchsa.estimators.spsa import SPSA
from torchsa.monitor import Monitor
from torchsa.optim.asynchronous import AsynchronousSA
from torchsa.optim.robbins_monro import RobbinsMonro
from torchsa.optim.two_timescale import TwoTimescale
from torchsa.optim.zeroth_order import ZerothOrder

__all__ = [
    "SPSA",
    "AsynchronousSA",
    "Ball",
    "Box",
    "Constraint",
    "Decay",
    "ExpandingBox",
    "FiniteDifference",
    "GradientEstimator",
    "Growth",
    "Hybrid",
    "Monitor",
    "Pathwise",
    "PowerLR",
    "RobbinsMonro",
    "Sample",
    "ScoreFunction",
    "Simplex",
    "Simulation",
    "SimulationError",
    "SimulationEstimator",
    "TwoTimescale",
    "ZerothOrder",
]
