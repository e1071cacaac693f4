"""The simulated plant of a closed loop, with its scenario worked out in numbers."""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import RK4, Collocation
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.offline.design import Design
from forestep.gen.offline.integration import accrual_function, step_function
from forestep.gen.offline.scaling import make_consistent
from forestep.runtime import Controller
from forestep.runtime.controller import session_of
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.values import Array, check_finite, to_vector

from .course import Course, Phase
from .scenario import Scenario
from .sensors import Sensors, noise_deviations


def designer_of(controller: Controller) -> Designer:
    """The design behind a controller."""
    designer = session_of(controller).designer if isinstance(controller, Controller) else None
    if not isinstance(designer, Designer):
        raise InputError(
            "A simulation needs the model. Give it the controller that generate() returned."
        )
    return designer


class Plant:
    """Holds numbers and CasADi functions only, so it can be sent to another process.

    whole_state: give the controller the state even if it has an estimator, as peers need it.
    """

    @casadi_turn()
    def __init__(
        self, controller: Controller, scenario: Scenario, whole_state: bool = False
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"Expected a forestep.study.Scenario; got {scenario!r}.")
        designer, session = designer_of(controller), session_of(controller)
        design = designer.design()
        model, names = design.model, controller.states
        self.steps, self.nu, self.ni, self.nd = scenario.steps, model.nu, model.ni, model.nm
        self.unmeasured = slice(model.nu + model.nm, model.nu + model.nd)  # in v
        self.sample_time = model.sample_time
        self._periods = np.array([each.period or 0.0 for each in model.measured])
        self.scale = design.scaling.scale
        method = _method(design, scenario.plant)
        self.step = step_function(model, design.scaling, method)
        self._accrual = accrual_function(model, design.scaling, method) if model.accrues else None
        rows = [row.expression if row.unfixed is None else row.unfixed for row in model.rows]
        self._values = model.function(model.node_cost, ca.vertcat(*rows))
        self.rows = [row.name for row in model.rows]
        self.lower, self.upper = np.array([session.limits[name] for name in self.rows]).T
        self.row_judged = np.array(
            [r.throughout and r.variable not in range(model.ni, model.nu) for r in model.rows]
        )
        self.row_on_input = np.array([row.on_input for row in model.rows])
        self.bounds = np.array([(each.lower, each.upper) for each in model.measured]).T

        def state(given: Any, defaults: Array | None) -> Array:
            return check_finite(to_vector(given, names, "state", defaults), names, "state")

        self.start = design.start.copy()
        if model.timing.duration:  # a stage of the plant lasts one sample
            self.start[model.ni] = model.timing.samples * model.sample_time
            self.start[-1] = self.start[model.ni]
        if scenario.start is not None:
            self.x(self.start)[:] = state(scenario.start, self.x(self.start))
        self.pulses = {step: state(given, None) for step, given in scenario.pulses.items()}
        self.sensors = (
            None if whole_state or not model.measurements else Sensors(model, scenario.noise)
        )
        self.noise = self.sensors.noise if self.sensors else None
        if not model.measurements:
            self.noise = noise_deviations(scenario.noise, names)
        self.realisations = list(scenario.realisations) or [model.grid.nominal]
        if max(self.realisations) >= model.grid.count:
            raise InputError(
                f"Unknown realisation {max(self.realisations)}. Choose from 0 to "
                f"{model.grid.count - 1}."
            )

        self.course = Course(designer, scenario, session.parameters, session.manifest.uses_targets)
        self.phases = self.course.phases
        first = self.course.phase_at(0) if scenario.true or scenario.previews else self.phases[-1]
        self.start = make_consistent(model, self.start, first.thetas[model.nominal])

    def theta(self, phase: Phase, k: int) -> Array:
        """The true one at step k."""
        return self.course.theta(phase, k, self.realisations[k % len(self.realisations)])

    def x(self, v: Array) -> Array:
        """The measured states in v, as a view."""
        return v[self.nu : self.nu + self.nd]

    def turned(self, x: Array, like: Array) -> Array:
        """The states, with each angle on the turn nearest to `like`, unless that is NaN."""
        turns = np.round((like - x) / np.where(self._periods > 0, self._periods, np.inf))
        return np.asarray(x + np.nan_to_num(turns) * self._periods)

    def values(self, v: Array, theta: Array) -> tuple[float, Array]:
        """The stage cost, and how far each limit is crossed."""
        cost, rows = self._values(v, theta)
        rows = rows.full().ravel()
        return float(cost), np.maximum(np.maximum(rows - self.upper, self.lower - rows), 0.0)

    def accrued(self, v: Array, theta: Array, share: float) -> float:
        """The integrated cost of this share of a sample; NaN if the integrator gives up."""
        if self._accrual is None:
            return 0.0
        with contextlib.suppress(RuntimeError), casadi_turn():
            return float(self._accrual(v, theta, share))
        return np.nan

    def advance(self, v: Array, theta: Array, share: float) -> Array:
        """v after this share of a sample; NaN if the integrator gives up."""
        with contextlib.suppress(RuntimeError), casadi_turn():
            return np.r_[v[: self.nu], self.step(v, theta, share).full().ravel()]
        return np.full(len(v), np.nan)


def _method(design: Design, choice: Any) -> RK4 | Collocation | None:
    if isinstance(choice, RK4 | Collocation):
        if choice.substeps is None or (design.model.algebraics and isinstance(choice, RK4)):
            raise InputError(
                "The plant's integrator needs substeps, and for a DAE must be Collocation."
            )
        return choice
    check_choice("plant integrator", choice, ("model", "accurate"))
    return design.integrator if choice == "model" else None
