"""The integrators that a peer may try, if they give the same closed loop as ours."""

from dataclasses import replace

import numpy as np

from forestep.gen import RK4, Collocation
from forestep.gen.describe.options import Integrator
from forestep.gen.offline.design import Design
from forestep.gen.offline.integration import step_function
from forestep.gen.offline.scaling import make_consistent
from forestep.gen.offline.substeps import Trial, accurate_step

from ..peers.base import integrator_name
from ..plant import Plant
from ..run import Run

_ERRORS = (1e-2, 1e-3, 1e-4, 1e-5)  # in one sample, as shares of a state's scale
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_POINTS = 12  # of the loop, at which the error is taken
_IMPLICIT_WORK = 5  # of a collocation point, in evaluations of an explicit method


def work(method: Integrator) -> int:
    """A rough count of the model's evaluations in a sample."""
    each = 4 if isinstance(method, RK4) else _IMPLICIT_WORK * method.points
    return each * (method.substeps or 1)


def candidates(design: Design, plant: Plant, run: Run) -> list[str]:
    """Cheapest first, up to ours and then as far as our runtime may refine it.

    One that the problem declares in full is part of it.
    """
    model, ours, given = design.model, design.integrator, design.model.integrator
    if ours is None:
        return []
    if model.jumping or model.unmeasured or (given and given.substeps):
        return [integrator_name(ours)]
    accurate, trials = step_function(model, design.scaling, None), list[Trial]()
    for k in np.unique(np.geomspace(1, len(run.u), _POINTS).astype(int) - 1):
        v, theta = plant.start.copy(), plant.theta(plant.course.phase_at(k), k)
        v[: plant.ni], plant.x(v)[:] = run.u[k], run.x[k]
        trials += filter(
            None, [accurate_step(model, accurate, make_consistent(model, v, theta), theta)]
        )
    methods = [RK4(n) for n in _SUBSTEPS if not model.algebraics] + [
        Collocation("radau", points, n) for points in (1, 2, 3) for n in _SUBSTEPS[:4]
    ]
    errors, scale = {}, design.scaling.scale[model.nu :][: model.nd]
    for method in sorted((each for each in methods if work(each) < work(ours)), key=work):
        step = step_function(model, design.scaling, method)
        misses = [step(v, theta, 1).full()[: model.nd, 0] - end for v, theta, end in trials]
        errors[method] = np.abs(np.array(misses or [np.inf]) / scale).max()
    found = {
        next((m for m, error in errors.items() if isinstance(m, family) and error <= most), ours)
        for family in (RK4, Collocation)
        for most in _ERRORS
    }
    ordered = sorted(found - {ours}, key=lambda method: (work(method), integrator_name(method)))
    counts = [(ours.substeps or 1) * factor for factor in (1, 2, 4)]
    ordered += [replace(ours, substeps=n) for n in counts if n <= design.most_substeps]
    return [integrator_name(method) for method in ordered]
