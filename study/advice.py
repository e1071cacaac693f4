"""Warnings about a design that only a scenario can show."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from forestep.gen import Adaptive
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.offline.design import Design
from forestep.gen.offline.integration import step_function
from forestep.gen.offline.substeps import TOLERABLE, accurate_step, describe
from forestep.runtime import Plan
from forestep.runtime.values import Array

from .plant import Plant

_EDGES_CHECKED = 8  # of each plan


def noise_warning(design: Design, noise: Array | None) -> str | None:
    """A warning if noise alone will keep the horizon long."""
    horizon = design.choices.horizon
    if noise is None or not isinstance(horizon, Adaptive) or design.choices.tail:
        return None
    for target in (t for point in design.points.values() for t in point.targets):
        if target.shape is None or not target.spectral_radius:
            continue
        radii = math.sqrt(np.diag(target.shape)[: len(noise)] @ noise**2)
        settling = math.log(max(radii, 1)) / -math.log(min(target.spectral_radius, 1 - 1e-9))
        if radii > 1 and 2 * settling >= horizon.max - horizon.min:
            return (
                f"The terminal region is too small for the noise, which is {radii:.3g} times its "
                f"size and takes about {settling:.0f} samples to die away, so the horizon will "
                "hardly shrink. Let short plans end on the tail (--tail), or enlarge the region "
                "(--radius, Ball or LevelSet)."
            )
    return None


@casadi_turn()
def integration_warning(
    design: Design,
    plant: Plant,
    plans: Mapping[int, Plan],
    estimates: Sequence[Array],
    delayed: bool,
) -> str | None:
    """A warning if the plans of these steps go where the integrator is wrong.

    The design can test it only near the start and the target, and a plan may reach much further.
    """
    model, nu, nd = design.model, design.model.nu, design.model.nd
    if design.integrator is None or model.unmeasured:  # a plan does not show the latter
        return None
    accurate, spread = step_function(model, design.scaling, None), delayed and bool(model.uncertain)
    for k, plan in plans.items():
        table = plant.course.phase_at(k).table.copy()
        if model.drifting:
            table[:, [bool(each.drift) for each in model.parameters]] = estimates[k][model.nm :]
        first = int(np.sum(plan.stage <= spread))  # a delay moves each branch's first edge
        nodes = np.linspace(first, len(plan.x) - 1, _EDGES_CHECKED * (first < len(plan.x)))
        for node in sorted(set(nodes.astype(int).tolist())):
            parent, v = plan.parent[node], design.start.copy()
            duration = plan.time[-1:][: nu - model.ni]
            v[: nu + nd] = np.r_[plan.u[parent], duration, plan.x[parent]]
            length = model.timing.grid[plan.stage[parent]] if model.timing.grid else 1.0
            parameters = table[min(plan.stage[parent], len(table) - 1)]
            theta = model.theta_of(parameters, int(plan.realisation[node]), length)
            trial = accurate_step(model, accurate, v, theta)
            if trial is None:
                continue
            scale = np.maximum(
                plant.x(plant.scale), np.abs(trial[2] - plant.x(design.scaling.offset))
            )
            errors = np.abs(plan.x[node] - trial[2]) / scale
            if errors.max() > 2 * TOLERABLE:
                return (
                    f"In the plan of step {k}, {describe(design.integrator)} gets "
                    f"{model.states[errors.argmax()].name!r} wrong by {errors.max():.2g} of its "
                    f"scale at stage {plan.stage[node]}. Give the problem more substeps, or "
                    "Collocation()."
                )
    return None
