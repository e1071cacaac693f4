"""Which final constraints bind the steady state.

The terminal cost stands for what follows a plan, so it must not pull away from where the plan has
to end. But a plan may also have to end where nothing can rest, as at a given speed.
"""

import itertools

import casadi as ca

from forestep.runtime.values import Array

from ..describe.model import Model
from .findings import NoDesign
from .scaling import Scaling
from .steady import Steady, SteadySolver

_SAME_COST = 1e-8  # of the cost's scale


def binding_finals(
    model: Model, scaling: Scaling, ignored: tuple[int, ...], guess: Array
) -> tuple[int, ...]:
    """The hard final rows, as far as they leave each operating point and realisation a steady
    state, and the soft ones that only choose among equally good steady states.

    A soft row's price is paid once, so it never outweighs a cost that is paid at every sample.
    """
    hard = [i for i, row in enumerate(model.rows) if row.final and row.soft is None]
    soft = [i for i, row in enumerate(model.rows) if row.final and row.soft is not None]
    cases = itertools.product(model.points.values(), range(len(model.probabilities)))
    thetas = [model.theta_values(*case) for case in cases]

    def steadies(rows: list[int]) -> list[Steady]:
        solver = SteadySolver(model, scaling, ignored, tuple(rows))
        try:
            return [solver.solve(theta, guess) for theta in thetas]
        except NoDesign:
            return []

    def cost(steady: Steady, theta: Array) -> float:
        at_target = ca.substitute(model.cost, model.target, model.v[: model.target.numel(), 0])
        return float(model.function(at_target)(steady.v, theta)) / scaling.cost

    if not hard + soft:
        return ()
    kept, best = hard, steadies(hard)
    if not best and hard:
        kept, best = [], steadies([])
        for i in hard if best and len(hard) > 1 else []:
            if found := steadies([*kept, i]):
                kept, best = [*kept, i], found
    free = model.v[[model.nu + i for i in ignored], 0]
    for i in soft if best else []:
        if all(each.unique for each in best) and not ca.depends_on(model.rows[i].expression, free):
            continue
        found = steadies([*kept, i])
        pairs = zip(found, best, thetas, strict=False)
        if found and all(cost(new, t) <= cost(old, t) + _SAME_COST for new, old, t in pairs):
            kept, best = [*kept, i], found
    return tuple(kept)
