"""Runs a built solver. Imports NumPy only."""

from .controller import Controller
from .errors import BuildError, InputError
from .settings import Settings
from .step import Plan, Step

__all__ = ["BuildError", "Controller", "InputError", "Plan", "Settings", "Step"]
