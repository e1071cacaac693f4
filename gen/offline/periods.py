"""Checks which states the problem is periodic in, by trying points near its start."""

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from ..describe.model import Model
from .findings import Check
from .scaling import Scaling, change_per_sample

_USUAL = {"2 * pi": 2 * np.pi, "360": 360.0, "1": 1.0}  # radians, degrees and turns
_POINTS = 12


def check_periods(model: Model, scaling: Scaling, start: Array, theta: Array) -> list[Check]:
    """Refuses a period that the dynamics do not have, and notes one that was not declared."""
    dynamics = change_per_sample(model)
    rows = (row.expression for row in model.rows)
    whole = model.function(
        ca.vertcat(dynamics, model.cost, model.regularisation, model.final, *rows)
    )
    random = np.random.default_rng(0)
    points = start[:, None] + 0.1 * scaling.scale[:, None] * random.uniform(
        -1, 1, (model.nv, _POINTS)
    )

    def repeats(j: int, period: float, count: int | None, tolerance: float) -> tuple[bool, bool]:
        """Whether the first outputs repeat after a period, and whether they change within it."""
        along = period * np.eye(model.nv, 1, -j)
        spread = points + along * np.linspace(0, 1, _POINTS, endpoint=False)
        here, turned, part = (
            whole(spread + share * along, theta).full()[:count] for share in (0, 1, 0.381966)
        )
        with np.errstate(all="ignore"):
            known = np.isfinite(here + turned + part)
            size, gap, change = (
                np.where(known, np.abs(each), 0).max(axis=1)
                for each in (here, turned - here, part - here)
            )
        return bool((gap <= tolerance * change + 1e-9 * size).all()), bool(
            (change > 1e-6 * size).any()
        )

    checks = []
    for j, state in enumerate(model.measured, model.nu):
        if state.period and not repeats(j, state.period, dynamics.numel(), 1e-2)[0]:
            raise InputError(
                f"The dynamics change when {state.name!r} moves by its period of {state.period:g}, "
                "so a wrapped measurement does not fix the state. Correct the period, or leave it "
                "out; delay the sine and cosine of an angle, not the angle."
            )
        if state.period or np.isfinite([state.lower, state.upper]).any():
            continue
        for words, period in _USUAL.items():
            if all(repeats(j, period, None, 1e-9)):
                detail = (
                    f"the problem is periodic in {state.name!r}, so a plan may take the long way "
                    f"round; declare that state with period={words}"
                )
                checks.append(Check("period", "unchecked", detail))
                break
    return checks
