"""Reads the controllers of other tools as Problems."""
