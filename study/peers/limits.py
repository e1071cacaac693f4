"""The constraints of a plan in scaled variables, each with its price and where it holds."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from forestep.gen.offline.design import Design


@dataclass(frozen=True, eq=False)
class Limit:
    """A violation s costs linear * s + quadratic * s^2. `variable` is a bound's place in v."""

    expression: ca.SX
    lower: float
    upper: float
    stages: range
    linear: float = 0.0
    quadratic: float = 0.0
    variable: int | None = None
    realisation: int | None = None

    @property
    def soft(self) -> bool:
        return bool(self.linear or self.quadratic)

    @property
    def hard_bound(self) -> bool:
        return self.variable is not None and not self.soft


def limits_of(design: Design, horizon: int) -> list[Limit]:
    """The model's rows that can bind, bounds first."""
    model, scaling, limits = design.model, design.scaling, []
    general = iter(ca.vertsplit(scaling.general_rows(model)))
    for row, scale in zip(model.rows, scaling.rows, strict=True):
        offset = 0.0 if row.variable is None else scaling.offset[row.variable]
        stages = range(row.held_from, horizon) if row.on_input else range(1, horizon + 1)
        limit = Limit(
            next(general) if row.variable is None else model.v[row.variable],
            (row.lower - offset) / scale,
            (row.upper - offset) / scale,
            row.span.within(stages[-1:] if row.final else stages, horizon),
            (row.soft or 0.0) * scale / scaling.cost,
            row.quadratic * scale**2 / scaling.cost,
        )
        if limit.stages and np.isfinite([row.lower, row.upper]).any():
            limits.append(replace(limit, variable=row.variable, realisation=row.realisation))
    return limits
