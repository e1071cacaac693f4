"""What the sensors of a simulated plant read."""

from typing import Any

import casadi as ca
import numpy as np

from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.describe.model import Model
from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, check_finite, to_array, to_vector

BAND = 2.0  # standard deviations on each side of an estimate
_NEWTON_STEPS = 20
_SETTLED = 1e-8  # relative; the error that such a step leaves is near its square


class Sensors:
    """The declared measurements. Like its plant, it can be sent to another process."""

    def __init__(self, model: Model, noise: Any) -> None:
        declared = np.array([each.noise for each in model.measurements])
        self.noise = noise_deviations(noise, [each.name for each in model.measurements], declared)
        readings = ca.vertcat(*(each.expression for each in model.measurements))
        self._read = model.function(readings)
        self._z = slice(model.nu + model.nd, model.nu + model.nd + len(model.algebraics))
        self._equations: Any = None
        if model.algebraics and ca.depends_on(readings, z := model.v[self._z]):
            self._equations = model.function(model.residual, ca.jacobian(model.residual, z))

    @casadi_turn()
    def read(self, v: Array, theta: Array) -> Array:
        """Without noise. The algebraic variables in v may be those of an earlier state."""
        v = v.copy()
        for _ in range(0 if self._equations is None else _NEWTON_STEPS):
            residual, jacobian = (each.full() for each in self._equations(v, theta))
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                break
            step = np.linalg.lstsq(jacobian, residual.ravel(), rcond=None)[0]
            v[self._z] -= step
            if (np.abs(step) <= _SETTLED * np.abs(v[self._z])).all():
                break
        readings = self._read(v, theta).full().ravel()
        return np.where(np.isfinite(readings), readings, np.nan)


def noise_deviations(given: Any, names: list[str], declared: Array | None = None) -> Array | None:
    """A scenario's noise as one number per name. Those that it leaves out have the declared one."""
    if given is None:
        return declared
    if not isinstance(given, dict) and to_array(given, "noise").size == 1:
        given = np.full(len(names), np.ravel(given)[0])
    defaults = np.zeros(len(names)) if declared is None else declared
    sigma = check_finite(to_vector(given, names, "noise", defaults), names, "noise of")
    if (sigma < 0).any():
        raise InputError("The noise is a standard deviation, so it cannot be negative.")
    return sigma
