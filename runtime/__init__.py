"""Runs a built solver. Imports NumPy only."""

from .controller import Controller
from .errors import BuildError, InputError
from .estimate import Estimate
from .settings import Settings
from .step import Plan, Step
from .target import Target

__all__ = [
    "BuildError",
    "Controller",
    "Estimate",
    "InputError",
    "Plan",
    "Settings",
    "Step",
    "Target",
]
