"""The terminal ingredients of one operating point (Algorithm 1 of the 2020 paper)."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.options import Ball, Integrator, Terminal
from . import lqr
from .findings import Check, NoDesign
from .integration import accrual_function
from .law import LEAST_NOISE, Law
from .region import ErrorBound, TerminalLoop, intersect, smallest, smallest_level_around, widened
from .scaling import Scaling
from .steady import Steady, SteadyLagrangian, gershgorin_weights, stationary_multipliers

_PRESSES = 1e-6  # a smaller scaled multiplier does not hold an input on its bound
_STEADY = 1e-3  # the share of its scale that a state may move in a sample


@dataclass(eq=False)
class Target:
    """One realisation's ingredients, in the user's units; None where there is none.

    P, K and the region act on the measured states if the user gave weights or a gain of that
    size, and otherwise on the whole node state. The region is dx' shape dx <= 1.
    """

    steady: Steady
    cost: float
    multipliers: Array  # of the dynamics
    gradient: Array  # the terminal cost's linear term
    weights: Array  # Gershgorin's, on (u, x)
    K: Array | None = None
    P: Array | None = None
    sigma: float | None = None
    spectral_radius: float | None = None
    bound: ErrorBound | None = None
    radii: dict[str, float | None] = field(default_factory=dict)
    radius: float | None = None
    level: float | None = None
    shape: Array | None = None


@dataclass(eq=False)
class Point:
    """An operating point: a target per realisation, and why a region is missing if it is."""

    parameters: Array
    targets: list[Target]
    checks: list[Check]
    obstacle: str | None = None


class TargetDesigner:
    """Takes the steady states of an operating point to its terminal ingredients."""

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        step: ca.Function,
        terminal: Terminal,
        law: Law,
        common: bool,
        method: Integrator | None,
    ) -> None:
        self._model, self._scaling, self._step = model, scaling, step
        self._terminal, self._law, self._common = terminal, law, common
        v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
        self._jacobian = ca.Function("jacobian", [v, theta], [ca.jacobian(step(v, theta, 1), v)])
        self._stage = SteadyLagrangian(
            model, model.node_cost + model.regularisation, None, law.ignored
        )
        if model.accrues:  # its derivatives are those of the integral, not of the integrand
            accrued, lam = (
                accrual_function(model, scaling, method)(v, theta, 1),
                ca.MX.sym("lam", model.nx),
            )
            hessian = ca.hessian(accrued + ca.dot(lam, step(v, theta, 1)), v)[0]
            self._accrued = ca.Function(
                "accrued", [v, theta, lam], [ca.gradient(accrued, v), hessian]
            )
        if model.margin is not None:
            self._economic = SteadyLagrangian(model, model.cost, model.balances)
        on_states = ca.vertcat(*(row.expression * (not row.on_input) for row in model.rows))
        self._values = model.function(model.cost, ca.jacobian(on_states, model.v))

    def design(self, name: str, parameters: Array, steadies: list[Steady]) -> Point:
        """As far as the ingredients exist; the point's obstacle says where that stopped."""
        model, law = self._model, self._law
        parts = [self._linearise(parameters, r, steady) for r, steady in enumerate(steadies)]
        targets, thetas, linears = (list(each) for each in zip(*parts, strict=True))
        point = Point(parameters, targets, [])
        touched = [self._touched(*each) for each in zip(steadies, thetas, strict=True)]
        for rows in touched:
            if rows:
                names = ", ".join(model.rows[i].name for i in rows)
                detail = f"a target lies on the limit of {names}, which part of its region crosses"
                point.checks.append(Check("steady state", "unchecked", detail))
        point.checks += self._check_equilibria(targets, thetas)
        try:
            gains, loops = self._gains(linears), []
            for r, (target, linear, gain) in enumerate(zip(targets, linears, gains, strict=True)):
                cost = lqr.closed_loop_cost(linear, gain) if law.cost is None else law.cost
                target.K, target.P = law.padded(gain, square=False), law.padded(cost)
                target.sigma = float(np.linalg.norm(linear.closed(gain), 2))
                target.spectral_radius = linear.spectral_radius(gain)
                loops.append(
                    TerminalLoop(
                        model,
                        self._step,
                        target.steady,
                        thetas[r],
                        linear,
                        gain,
                        cost,
                        law.seen,
                        touched[r],
                    )
                )
            slowest = max(each.spectral_radius(k) for each, k in zip(linears, gains, strict=True))
            detail = f"stable on the linearised model, spectral radius {slowest:.4g}"
            check = Check("terminal law", "passed", detail)
            if law.discount < 1:
                detail = "a mode of the linearised model cannot be steered, so P is discounted"
                check = Check("terminal law", "unchecked", detail)
            point.checks.append(check)
            shapes = [
                self._region(name, r, *each)
                for r, each in enumerate(zip(targets, loops, strict=True))
            ]
            self._settle_regions(point, loops, shapes)
        except NoDesign as obstacle:
            point.obstacle = str(obstacle)
        return point

    def _touched(self, steady: Steady, theta: Array) -> list[int]:
        """The limits that do not size the region: it lies on them, or as near as noise reaches."""
        model = self._model
        if self._law.noise is None:
            return list(steady.on_bound)
        values = model.function(*(row.expression for row in model.rows)).call([steady.v, theta])
        return [
            i
            for i, (row, value) in enumerate(zip(model.rows, map(float, values), strict=True))
            if (row.throughout or i in steady.finals)
            and row.variable not in [model.nu + k for k in self._law.ignored]
            and abs(min(value - row.lower, row.upper - value))
            <= LEAST_NOISE * self._scaling.rows[i]
        ]

    def _check_equilibria(self, targets: list[Target], thetas: list[Array]) -> list[Check]:
        """A steady state that the user gave may not be one."""
        nu, checks = self._model.nu, []
        for target, theta in zip(targets, thetas, strict=True):
            drift = self._step(target.steady.v, theta, 1).full().ravel() - target.steady.v[nu:]
            drift[list(self._law.ignored)] = 0
            worst = int(np.argmax(np.abs(drift) / self._scaling.scale[nu:]))
            if abs(drift[worst]) > _STEADY * self._scaling.scale[nu + worst]:
                name = self._model.variables[nu + worst].name
                detail = f"it is not one: {name} moves by {drift[worst]:.3g} in a sample"
                checks.append(Check("steady state", "failed", detail))
        return checks

    def _linearise(
        self, parameters: Array, r: int, steady: Steady
    ) -> tuple[Target, Array, lqr.Linear]:
        model, law, scale = self._model, self._law, self._scaling.scale
        nu, nd, nx = model.nu, model.nd, model.nx
        theta, weights = model.theta_values(parameters, r, steady.v), np.zeros(nu + nd)
        if model.margin is not None:
            hessian = self._economic.hessian(steady, theta, scale)
            weights = gershgorin_weights(hessian[: nu + nd, : nu + nd], model.margin)
            theta = model.theta_values(parameters, r, steady.v, weights)
        jacobian = self._jacobian(steady.v, theta).full()
        gradient = self._stage.gradient(steady, theta)
        if model.accrues:
            gradient += self._accrued(steady.v, theta, 0)[0].full().ravel()
        changes = jacobian - np.eye(nx, model.nv, nu)
        changes[list(law.ignored)] = 0
        multipliers = stationary_multipliers(changes, gradient, scale * self._stage.chosen)
        cost, slopes = (each.full() for each in self._values(steady.v, theta))
        # A leaf keeps its own state limits, so their multipliers leave the linear term.
        linear_term = multipliers - steady.multipliers @ slopes[:, nu:]
        linear_term = linear_term if law.term is None else law.term

        part, stage = law.variables, law.weights
        if stage is None:
            if model.accrues:
                hessian = self._stage.curvature(steady, theta)
                hessian += self._accrued(steady.v, theta, multipliers)[1].full()
            else:
                hessian = self._stage.hessian(steady, theta, scale)
            stage = lqr.weights_from_curvature(
                hessian[np.ix_(part, part)], scale[part], self._scaling.cost, law.priced[part]
            )
        pressure = np.abs(steady.multipliers * self._scaling.rows)[:nu] / self._scaling.cost
        held = tuple(np.flatnonzero(pressure > _PRESSES).tolist()) if law.weights is None else ()
        moves = jacobian[np.ix_(law.seen, part)]
        linear = lqr.Linear(moves[:, nu:], moves[:, :nu], stage, scale[part], held, law.discount)
        return Target(steady, cost.item(), multipliers, linear_term, weights), theta, linear

    def _gains(self, linears: list[lqr.Linear]) -> list[Array]:
        if (gain := self._law.gain) is not None:
            for r, linear in enumerate(linears):
                if not linear.spectral_radius(gain) < 1:
                    raise InputError(
                        f"The given K does not stabilise realisation {r} (spectral radius "
                        f"{linear.spectral_radius(gain):.4g}, with u = uf - K dx). Correct it, or "
                        "leave it out."
                    )
            return [gain] * len(linears)
        if self._common:
            return [lqr.common_gain(linears, self._model.probabilities)] * len(linears)
        return [lqr.optimal_gain(linear) for linear in linears]

    def _region(self, name: str, r: int, target: Target, loop: TerminalLoop) -> Array:
        region = self._terminal.region

        def given(what: str) -> float | None:
            return self._law.region_value(what, name, r)

        if not isinstance(region, Ball):
            target.level = given("level") or loop.largest_level()
            target.bound = loop.fit_error(*(loop.inner_radius(target.level) * np.array([1e-2, 1])))
            return loop.cost / target.level
        bound = loop.fit_error(*region.fit_range)
        q = given("q") or bound.q
        target.bound = bound.with_values(given("M"), q)
        target.radii = radii = loop.radii(target.bound.M, q)
        # Past the paper's formula, a chain and a tree each take the form of their paper's sheet.
        formula = radii["paper"] or radii["product" if self._model.uncertain else "norm"]
        ball = np.eye(len(loop.cost))
        target.radius = given("radius") or formula
        target.radius = target.radius or float(np.sqrt(loop.room(ball)))
        return ball / target.radius**2

    def _widened(self, target: Target, cost: Array, shape: Array) -> Array:
        """In a valley, the region also holds all that costs no more than the noise does."""
        noise = self._law.noise
        if noise is None:
            return shape
        if not target.steady.unique and target.level:
            shape = shape * min(1.0, target.level / float(np.diag(cost) @ noise**2))
        return widened(shape, noise)

    def _settle_regions(self, point: Point, loops: list[TerminalLoop], shapes: list[Array]) -> None:
        law = self._law
        if self._common:
            shapes = [smallest(shapes)] * len(shapes)
        for target, loop, shape in zip(point.targets, loops, shapes, strict=True):
            target.shape = law.padded(self._widened(target, loop.cost, shape))
            if self._common:
                target.radius = target.radius and float(shape[0, 0] ** -0.5)
                target.level = target.level and smallest_level_around(loop.cost, shape)
            point.checks.append(loop.check(shape))
            if target.radius and target.bound and target.radius > target.bound.distances.max():
                detail = "the ball reaches beyond the fit_range on which M and q were sampled"
                point.checks.append(Check("error bound", "unchecked", detail))
        if len(shapes) > 1:
            part = self._model.nu + law.seen
            if intersect([target.steady.v[part] for target in point.targets], shapes):
                point.checks.append(
                    Check("regions", "passed", "the realisations' regions intersect")
                )
            else:
                detail = (
                    "the realisations' regions do not intersect, as the stability proof assumes"
                )
                point.checks.append(Check("regions", "unchecked", detail))
