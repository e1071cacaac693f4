"""Describes a plant, designs its terminal ingredients, and generates its C solvers."""

from .build import generate
from .exporting import export
from .offline import design
from .options import RK4, Adaptive, Ball, Collocation, Gershgorin, LevelSet, Terminal
from .problem import Problem

__all__ = [
    "RK4",
    "Adaptive",
    "Ball",
    "Collocation",
    "Gershgorin",
    "LevelSet",
    "Problem",
    "Terminal",
    "design",
    "export",
    "generate",
]
