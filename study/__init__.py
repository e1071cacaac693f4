"""Closed-loop simulation, sweeps, plots, and timing beside other solvers."""

from .loop import simulate
from .run import Run
from .scenario import Delay, Scenario
from .sweeps import sweep

__all__ = ["Delay", "Run", "Scenario", "simulate", "sweep"]
