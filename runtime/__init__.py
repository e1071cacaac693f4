"""Runs a built solver. Imports NumPy only."""

from .errors import BuildError, InputError
from .settings import Settings

__all__ = ["BuildError", "InputError", "Settings"]
