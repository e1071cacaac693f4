"""Describes a plant, designs its terminal ingredients, and generates its C solvers."""

from .describe.critical import Critical
from .describe.options import (
    RK4,
    Adaptive,
    Ball,
    Collocation,
    Gershgorin,
    Kalman,
    LevelSet,
    MovingHorizon,
    Shrinking,
    Soft,
    Terminal,
)
from .describe.problem import Problem
from .pipeline import design, export, generate

__all__ = [
    "RK4",
    "Adaptive",
    "Ball",
    "Collocation",
    "Critical",
    "Gershgorin",
    "Kalman",
    "LevelSet",
    "MovingHorizon",
    "Problem",
    "Shrinking",
    "Soft",
    "Terminal",
    "design",
    "export",
    "generate",
]
