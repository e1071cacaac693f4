"""One sample of the model as a CasADi function, for the design and for simulated plants."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.options import RK4, Collocation, Integrator
from .scaling import Scaling


@dataclass(frozen=True, eq=False)
class Tableau:
    """Collocation in the stage values X: inverse @ (X - x) = h f(X), x+ = x + end @ (X - x).

    highest @ (X - x) is the most that the polynomial differs from the best of one degree less.
    """

    inverse: Array
    end: Array
    highest: Array

    @property
    def quadrature(self) -> Array:
        """The weights of the stages in an integral over a substep of length 1."""
        return np.linalg.solve(self.inverse.T, self.end).astype(float)


def tableau(method: Collocation) -> Tableau:
    """The derivatives at the points, and the value at 1, of the Lagrange basis on (0, points)."""
    nodes = [0.0, *ca.collocation_points(method.points, method.scheme)]
    basis = []
    for j in range(1, len(nodes)):
        polynomial = Polynomial.fromroots(nodes[:j] + nodes[j + 1 :])
        basis.append(polynomial / polynomial(nodes[j]))
    inverse = np.array([[each.deriv()(node) for each in basis] for node in nodes[1:]])
    radau = method.scheme == "radau"
    end = np.eye(len(basis))[-1] if radau else np.array([each(1.0) for each in basis])
    return Tableau(inverse, end, np.array([each.coef[-1] for each in basis]) * 2 / 4 ** len(basis))


def stepping_method(model: Model, method: Integrator | None) -> Integrator | None:
    """The method, or for a discrete model with algebraic variables the one that solves for them."""
    return Collocation("radau", 1, 1) if model.discrete and model.algebraics else method


def step_function(
    model: Model, scaling: Scaling, method: Integrator | None, tolerance: float = 1e-12
) -> ca.Function:
    """(v, theta, share) -> the node state after that share of a sample, in the user's units.

    Without a method, an ODE or DAE is integrated to the tolerance by SUNDIALS.
    """
    nu, n = model.nu, model.nd + len(model.algebraics)
    v, theta, share = _arguments(model)
    start = (v - scaling.offset) / scaling.scale
    y = _flow(model, scaling, method, tolerance, ca.SX(0, 1))(start, theta, share)
    if model.jumping:
        changes = ca.SX.zeros(n)
        changes[model.jumping] = scaling.rate(model)[model.jumping]
        solved = ca.vertcat(start[: nu + model.nd], y[model.nd :, 0], start[nu + n :, 0])
        y = y + share * model.function(changes)(solved, theta)
    y = scaling.offset[nu : nu + n] + scaling.scale[nu : nu + n] * y
    return ca.Function(
        "step", [v, theta, share], [ca.vertcat(y, *(v[i] for i in model.remembered))]
    )


def accrual_function(model: Model, scaling: Scaling, method: Integrator | None) -> ca.Function:
    """(v, theta, share) -> the cost that the integrator adds up over that share of a sample."""
    v, theta, share = _arguments(model)
    # Unlike Scaling.scaled, this leaves the target in theta in the user's units.
    accrual = ca.substitute(model.accrual, model.v, scaling.offset + scaling.scale * model.v)
    flow = _flow(model, scaling, method, 1e-12, accrual / scaling.cost)
    total = flow((v - scaling.offset) / scaling.scale, theta, share)[0]
    return ca.Function("accrual", [v, theta, share], [scaling.cost * total])


def _arguments(model: Model) -> tuple[ca.MX, ca.MX, ca.MX]:
    return ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel()), ca.MX.sym("share")


def _flow(
    model: Model, scaling: Scaling, method: Integrator | None, tolerance: float, integrands: ca.SX
) -> ca.Function:
    """(scaled v, theta, share) -> the integrals, then the scaled x and z, before any jump."""
    nu, n, count = model.nu, model.nd + len(model.algebraics), integrands.numel()
    held, nd = ca.vertcat(model.v[:nu, 0], model.theta), count + model.nd
    moving = ca.vertcat(ca.SX.sym("integral", count), model.v[nu : nu + n])
    rate = ca.Function("rate", [moving, held], [ca.vertcat(integrands, scaling.flow(model))])
    v, theta, share = _arguments(model)
    y, fixed = ca.vertcat(ca.MX.zeros(count), v[nu : nu + n]), ca.vertcat(v[:nu, 0], theta)
    method = stepping_method(model, method)
    if model.discrete and not model.algebraics:
        y = y + share * rate(y, fixed)
    elif method is None:
        y = _accurate(rate, nd, y, fixed, share, tolerance)
    else:
        substeps = method.substeps or 1
        substep = _rk4(rate) if isinstance(method, RK4) else _collocation(rate, nd, tableau(method))
        y = substep.fold(substeps)(y, fixed, share / substeps)
        if model.algebraics and isinstance(method, Collocation) and method.scheme == "legendre":
            y = substep(y, fixed, 0)  # no Gauss point lies at the end, so z is solved for there
    return ca.Function("flow", [v, theta, share], [y], {"always_inline": True})


def _symbols(rate: ca.Function, kind: type) -> tuple[ca.SX, ca.SX, ca.SX]:
    sym = kind.sym  # type: ignore[attr-defined]
    return sym("y", rate.numel_in(0)), sym("held", rate.numel_in(1)), sym("h")


def _rk4(rate: ca.Function) -> ca.Function:
    y, held, h = _symbols(rate, ca.SX)
    k1 = rate(y, held)
    k2 = rate(y + h / 2 * k1, held)
    k3 = rate(y + h / 2 * k2, held)
    k4 = rate(y + h * k3, held)
    return ca.Function("substep", [y, held, h], [y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])


def _collocation(rate: ca.Function, nd: int, table: Tableau) -> ca.Function:
    y, held, h = _symbols(rate, ca.SX)
    count = len(table.end)
    stages = ca.SX.sym("stages", y.numel(), count)
    rates = rate.map(count)(stages, held)
    slopes = (stages[:nd, :] - ca.repmat(y[:nd], 1, count)) @ table.inverse.T
    residual = ca.vec(ca.vertcat(slopes - h * rates[:nd, :], rates[nd:, :]))
    equations = ca.Function("equations", [ca.vec(stages), y, held, h], [residual])
    options = {"abstol": 1e-13, "abstolStep": 1e-12, "max_iter": 50, "error_on_fail": False}
    newton = ca.rootfinder("newton", "newton", equations, options | {"show_eval_warnings": False})
    y, held, h = _symbols(rate, ca.MX)
    found = newton(ca.repmat(y, count), y, held, h)
    converged = ca.norm_inf(equations(found, y, held, h)) <= 1e-7 * (1 + ca.norm_inf(found))
    solved = ca.reshape(found + ca.if_else(converged, 0, np.nan), -1, count)
    x = y[:nd] + (solved[:nd, :] - ca.repmat(y[:nd], 1, count)) @ table.end
    return ca.Function("substep", [y, held, h], [ca.vertcat(x, solved[nd:, -1])])


def _accurate(
    rate: ca.Function, nd: int, start: ca.MX, fixed: ca.MX, share: ca.MX, tolerance: float
) -> ca.MX:
    """By CVODES. Algebraic variables are solved for at both ends, and between them follow the
    differentiated equations; IDAS often finds no consistent start at these tolerances."""
    y, held, h = _symbols(rate, ca.SX)
    rates, settle = rate(y, held), None
    if y.numel() > nd:
        settle = _collocation(rate, nd, tableau(Collocation("radau", 1)))
        slopes = ca.jacobian(rates[nd:], y)
        parts = ca.Function(
            "parts", [y, held], [rates[:nd], slopes[:, nd:], slopes[:, :nd] @ rates[:nd]]
        )
        y, held, h = _symbols(rate, ca.MX)
        of_x, by_z, drift = parts(y, held)
        rates, start = ca.vertcat(of_x, -ca.solve(by_z, drift, "qr")), settle(start, fixed, 0)
    steps = 100_000 if tolerance < 1e-8 else 3_000  # a rough simulation gives up sooner
    options = {"abstol": tolerance, "reltol": tolerance, "max_num_steps": steps}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    ode = {"x": y, "p": ca.vertcat(held, h), "ode": h * rates}
    solver = ca.integrator("accurate", "cvodes", ode, 0, 1, options)
    end = solver(x0=start, p=ca.vertcat(fixed, share))["xf"]
    return end if settle is None else settle(end, fixed, 0)
