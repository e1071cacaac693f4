"""The optimal steady state with its multipliers, and the Gershgorin weights there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array, check_finite, to_vector

from ..describe.declarations import Constraint
from ..describe.model import Model, Row
from ..describe.symbols import Translator, column, stack, structure
from .balance import constant_states
from .findings import NoDesign
from .ignored import check_drift
from .multipliers import least_multipliers
from .scaling import NO_LIMIT, Scaling, bounds_of, change_per_sample, make_consistent

_RANDOM_STARTS = 2
_ON_BOUND = 1e-7  # scaled
_NEAR_BOUND = 1e-3  # the barrier may hold a minimum this far from a bound that has no multiplier
_FLAT = 1e-7  # a smaller share of the lightest variable's curvature is none
_SAME_COST = 1e-14  # scaled
_FAR = 1e4  # scaled
_LIGHT, _LIGHTEST = 1e-4, 1e-18  # a variable's slope or curvature, as a share of the cost's scale
IPOPT_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.bound_relax_factor": 0.0,
}


@dataclass(frozen=True, eq=False)
class Steady:
    """A steady v, the multipliers of the model's rows there, and the rows that are on a bound."""

    v: Array
    multipliers: Array
    on_bound: tuple[int, ...]
    unique: bool = True  # no steady state beside it is as good
    finals: tuple[int, ...] = ()  # the final rows that bind it


class SteadySolver:
    """Minimises the cost over the steady states within the bounds, for any theta.

    The `ignored` states keep the values of the guess, and may move on from there. The constant
    states keep them too. `finals` are the final rows that bind the steady state.
    """

    def __init__(
        self, model: Model, scaling: Scaling, ignored: tuple[int, ...], finals: tuple[int, ...] = ()
    ) -> None:
        self._model, self._scaling, self._ignored = model, scaling, ignored
        self._own = own = model.nv - len(model.remembered)
        self._finals = finals
        self.constant = tuple(i for i in constant_states(model) if i not in ignored)
        self.binds = [row.throughout or i in finals for i, row in enumerate(model.rows)]
        self._general = [
            i for i, row in enumerate(model.rows) if row.variable is None and self.binds[i]
        ]
        # An ignored state that a final row sees goes as far from the guess as that row requires.
        seen = column([model.rows[i].expression for i in finals])
        self.placed = tuple(i for i in ignored if ca.depends_on(seen, model.v[model.nu + i]))
        extra = column([row.expression for row in model.steady_rows])
        theta = model.theta_values(model.first_point, model.nominal, scaling.offset)
        slope = model.function(ca.jacobian(extra, model.v))(scaling.offset, theta).full()
        extra_scale = np.abs(np.nan_to_num(slope) * scaling.scale).max(axis=1, initial=0.0)
        self._row_scale = np.r_[
            scaling.rows[self._general], np.where(extra_scale > 0, extra_scale, 1)
        ]
        self._rows: list[Row | Constraint] = [
            *(model.rows[i] for i in self._general),
            *model.steady_rows,
        ]

        rows = column([row.expression for row in self._rows]) / self._row_scale
        rows, first = scaling.scaled(model, rows), len(self._general)
        # Scaled, each with its lower and upper bound.
        self.steady_only = [
            (rows[k], row.lower / self._row_scale[k], row.upper / self._row_scale[k])
            for k, row in enumerate(model.steady_rows, first)
        ]
        rates = scaling.rate(model)
        self._drift = model.function(rates)
        held = ignored + self.constant
        rates = column([each for i, each in enumerate(ca.vertsplit(rates)) if i not in held])
        parts = ca.vertcat(scaling.scaled(model, model.cost / scaling.cost), rates)
        parts = ca.vertcat(parts, rows)
        w = ca.SX.sym("w", own)
        # At a steady state the inputs stand still and each variable is its own target.
        still = column([w[i] for i in model.remembered])
        symbols = ca.vertcat(model.v, model.target)
        parts = ca.substitute(parts, symbols, ca.vertcat(w, still, w[: model.target.numel(), 0]))
        nlp = {"x": w, "p": model.theta, "f": parts[0], "g": parts[1:]}
        options = {"ipopt.tol": 1e-13, "ipopt.acceptable_tol": 1e-9, "ipopt.max_iter": 300}
        self._options = IPOPT_OPTIONS | options | {"inputs_check": False}
        self._solver = ca.nlpsol("steady", "ipopt", nlp, self._options)
        hessian, gradient = ca.hessian(parts[0], w)
        weights = ca.if_else(ca.diag(hessian) == 0, ca.fabs(gradient), ca.fabs(ca.diag(hessian)))
        self._nlp, self._weights = nlp, ca.Function("weights", [w, model.theta], [weights])

    def lightest(self, w: Array, theta: Array) -> float:
        """The least slope or curvature that the scaled cost has in a variable, at a scaled v."""
        weights = np.nan_to_num(self._weights(w[: self._own] + _ON_BOUND, theta).full())
        return float(max(weights[weights > 0].min(initial=1.0), _LIGHTEST))

    def _sharpen(self, found: dict[str, ca.DM], theta: Array, limits: dict[str, Array]) -> Any:
        """Solves again with the cost magnified, if a part of it is too light for the tolerance."""
        lightest = self.lightest(found["x"].full().ravel(), theta)
        if lightest > _LIGHT:
            return found
        # The heavy part's rounding would hide the light part from a line search.
        options = {"nlp_scaling_method": "none", "accept_every_trial_step": "yes", "max_iter": 50}
        options |= {"mu_init": 1e-3, "bound_push": 1e-8, "acceptable_iter": 0, "s_max": 1e20}
        options = self._options | {f"ipopt.{name}": value for name, value in options.items()}
        solver = ca.nlpsol("sharp", "ipopt", self._nlp | {"f": self._nlp["f"] / lightest}, options)
        sharp = solver(x0=found["x"], p=theta, **limits)
        sharp |= {key: sharp[key] * lightest for key in ("f", "lam_x", "lam_g")}
        g = sharp["g"].full().ravel()
        feasible = (np.maximum(limits["lbg"] - g, g - limits["ubg"]) <= 1e-10).all()
        return sharp if feasible and float(sharp["f"]) <= float(found["f"]) + 1e-12 else found

    def _land(self, found: dict[str, ca.DM], theta: Array, limits: dict[str, Array]) -> Any:
        """Solves again on the bounds that the solution almost touches, if that costs no more."""
        near = []
        for kind in "xg":
            value = found[kind].full().ravel()
            for side, other in ("lu", "ul"):
                gaps = np.abs(value - limits[f"{side}b{kind}"])
                for j in np.flatnonzero((gaps > _ON_BOUND / 1e3) & (gaps <= _NEAR_BOUND)):
                    near.append((gaps[j], f"{side}b{kind}", f"{other}b{kind}", j))
        for _, side, other, j in sorted(near):
            held = limits | {other: limits[other].copy()}
            held[other][j] = limits[side][j]
            landed = self._solver(x0=found["x"], p=theta, **held)
            slack = _SAME_COST * self.lightest(found["x"].full().ravel(), theta)
            slack += 4 * np.spacing(abs(float(found["f"])))
            if self._solver.stats()["success"] and float(landed["f"] - found["f"]) <= slack:
                found, limits = landed, held
        return found

    def _place(
        self, found: dict[str, ca.DM], given: Array, theta: Array, limits: dict[str, Array]
    ) -> dict[str, ca.DM]:
        """Moves the states that only final rows see as near to the guess as those allow."""
        free, w = [self._model.nu + i for i in self.placed], self._nlp["x"]
        rows = np.flatnonzero(structure(ca.jacobian(self._nlp["g"], w[free])).any(axis=1))
        nlp = self._nlp | {"f": ca.sumsqr(w[free] - given[free]), "g": self._nlp["g"][rows]}
        solver, at = ca.nlpsol("place", "ipopt", nlp, self._options), found["x"].full().ravel()
        moves = np.isin(np.arange(len(at)), free)
        sides = {key: np.where(moves, limits[key], at) for key in ("lbx", "ubx")}
        near = solver(x0=at, p=theta, **sides, lbg=limits["lbg"][rows], ubg=limits["ubg"][rows])
        if not solver.stats()["success"]:
            return found
        g = ca.DM(found["g"])
        g[rows] = near["g"]
        return found | {"x": near["x"], "g": g}

    def _is_unique(self, found: dict[str, ca.DM], theta: Array, limits: dict[str, Array]) -> bool:
        """Whether the Lagrangian is curved in all directions that the limits leave open."""
        w, on_w, on_g = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        upper = self._solver.get_function("nlp_hess_l")(w, theta, 1, on_g).full()
        slopes = self._solver.get_function("nlp_jac_g")(w, theta)[1].full()
        lightest = self.lightest(w, theta)
        held_g = (limits["lbg"] == limits["ubg"]) | (np.abs(on_g) > _FLAT * lightest)
        fixed = limits["lbx"] == limits["ubx"]
        fixed[[self._model.nu + i for i in self.constant]] = False  # a plan may show other values
        fixed[[self._model.nu + i for i in self.placed]] = True
        held_w = fixed | (np.abs(on_w) > _FLAT * lightest)
        held = np.vstack([slopes[held_g], np.eye(len(w))[held_w]])
        if not np.isfinite(held).all() or not np.isfinite(upper).all():
            return True
        free = scipy.linalg.null_space(held, rcond=1e-9)
        curvatures = np.linalg.eigvalsh(free.T @ (upper + np.triu(upper, 1).T) @ free)
        return bool((curvatures > _FLAT * lightest).all())

    def solve(self, theta: Array, guess: Array) -> Steady:
        """The best steady state found from the guess and from a few other starts."""
        model, own = self._model, self._own
        offset, scale = self._scaling.offset[:own], self._scaling.scale[:own]
        lower, upper = (side[:own] for side in bounds_of(model))
        low, high = (lower - offset) / scale, (upper - offset) / scale
        # IPOPT's barrier would draw a variable that the cost leaves open towards a distant bound.
        low[(lower <= -NO_LIMIT) & (low < -_FAR)], high[(upper >= NO_LIMIT) & (high > _FAR)] = (
            -np.inf,
            np.inf,
        )
        given, best = np.clip((guess[:own] - offset) / scale, low, high), None
        pinned = [model.nu + i for i in self._ignored + self.constant if i not in self.placed]
        low[pinned] = high[pinned] = given[pinned]
        lower[pinned] = upper[pinned] = guess[pinned]
        still = np.zeros(own - model.nu - len(self._ignored + self.constant))
        limits = {
            "lbx": low,
            "ubx": high,
            "lbg": np.r_[still, [row.lower for row in self._rows] / self._row_scale],
            "ubg": np.r_[still, [row.upper for row in self._rows] / self._row_scale],
        }
        # Where the cost alone is least; it may be far from the start, as in a swing-up.
        ideal = self._solver(
            x0=given, p=theta, lbx=np.maximum(low, given - 1e2), ubx=np.minimum(high, given + 1e2)
        )
        around = given + np.random.default_rng(0).uniform(-0.3, 0.3, (_RANDOM_STARTS, own))
        for start in (given, np.nan_to_num(ideal["x"].full().ravel()), *around):
            found = self._solver(x0=np.clip(start, low, high), p=theta, **limits)
            # The first start is the user's, so another must be clearly better to replace it.
            if self._solver.stats()["success"] and (best is None or found["f"] < best["f"] - 1e-6):
                best = found
        if best is None:
            raise NoDesign("no steady state was found within the bounds")
        best = self._sharpen(best, theta, limits)
        best = self._land(best, theta, limits)
        if self.placed:
            best = self._place(best, given, theta, limits)
        w, g, on_w, on_g = (best[key].full().ravel() for key in ("x", "g", "lam_x", "lam_g"))
        # A steady state that IPOPT reaches only by running away is a limit, not a steady state.
        if np.abs(w).max() > _FAR:
            beyond = self._solver(x0=np.clip(2 * w, low, high), p=theta, **limits)["x"].full()
            if not np.abs(beyond.ravel() - w).max() <= 1e-6 * np.abs(w).max():
                raise NoDesign("the steady-state cost has no minimum")

        slopes, unit = self._solver.get_function("nlp_jac_g")(w, theta)[1].full(), np.eye(own)
        multipliers, normals, on_bound = np.zeros(len(model.rows)), [], []
        for i, row in enumerate(model.rows):
            if not self.binds[i] or row.variable in pinned:
                continue
            if row.variable is None:
                j = len(still) + self._general.index(i)
                gap, multiplier = min(g[j] - limits["lbg"][j], limits["ubg"][j] - g[j]), on_g[j]
            else:
                j = row.variable
                gap, multiplier = min(w[j] - low[j], high[j] - w[j]), on_w[j]
            if gap <= _ON_BOUND:
                on_bound.append(i)
                normals.append(slopes[j] if row.variable is None else unit[j])
                multipliers[i] = multiplier
        equations = np.vstack([slopes[: len(still)], unit[pinned]])
        multipliers[on_bound] = least_multipliers(
            equations, np.array(normals), multipliers[on_bound]
        )
        multipliers = multipliers * self._scaling.cost / self._scaling.rows
        v = offset + scale * w
        v = np.where(w - low < 1e-10, lower, np.where(high - w < 1e-10, upper, v))
        v = np.r_[v, v[list(model.remembered)]]
        scaled = (v - self._scaling.offset) / self._scaling.scale
        check_drift(model, self._ignored, self._drift(scaled, theta).full().ravel())
        return Steady(
            v, multipliers, tuple(on_bound), self._is_unique(best, theta, limits), self._finals
        )


def given_values(model: Model, given: Mapping[str, Any], translator: Translator) -> ca.SX:
    """The user's steady inputs and measured states in declared order, as expressions."""
    known = ca.vertcat(stack(model.parameters), model.stage, stack(model.uncertain))
    elements: list[ca.SX] = []
    places = {}
    for name, value in given.items():
        value = ca.densify(translator.to_sx(value, name))
        if ca.Function("given", [known], [value], {"allow_free": True}).has_free():
            raise InputError(f"The steady value of {name!r} may depend on parameters only.")
        places[name] = len(elements) + np.arange(value.numel()).reshape(value.shape, order="F")
        elements += value.nonzeros()
    names = [each.name for each in model.inputs + model.measured]
    return column([elements[int(k)] for k in to_vector(places, names, "steady value")])


def given_steady(
    model: Model, given: Mapping[str, Any], translator: Translator, theta: Array, guess: Array
) -> Steady:
    """The user's own steady state, which may be written in the parameters."""
    values = given_values(model, given, translator)
    names = [each.name for each in model.inputs + model.measured]
    v = guess.copy()
    numbers = model.function(values)(v, theta).full().ravel()
    v[: len(names)] = check_finite(numbers, names, "steady value")
    v[model.nv - len(model.remembered) :] = v[list(model.remembered)]
    return Steady(make_consistent(model, v, theta), np.zeros(len(model.rows)), ())


class SteadyLagrangian:
    """The Lagrangian of the steady-state problem, with the dynamics in a given form."""

    def __init__(
        self,
        model: Model,
        cost: ca.SX,
        equations: ca.SX | None = None,
        ignored: tuple[int, ...] = (),
    ) -> None:
        if equations is None:
            equations = change_per_sample(model)
            equations[list(ignored)] = 0
        # The steady state is the best in these elements of v; a constant state is given.
        self.chosen = ~np.isin(np.arange(model.nv) - model.nu, constant_states(model))
        rows = column([row.expression for row in model.rows])
        lam, mu = ca.SX.sym("lam", equations.numel()), ca.SX.sym("mu", rows.numel())
        rest = cost + ca.dot(mu, rows)
        hessian = ca.hessian(rest + ca.dot(lam, equations), model.v)[0]
        results = [ca.gradient(rest, model.v), ca.jacobian(equations, model.v), hessian]
        self._function = ca.Function("lagrangian", [model.v, model.theta, mu, lam], results)

    def gradient(self, steady: Steady, theta: Array) -> Array:
        """The gradient of the cost and the rows' terms, without the dynamics."""
        return self._function(steady.v, theta, steady.multipliers, 0)[0].full().ravel()

    def curvature(self, steady: Steady, theta: Array) -> Array:
        """The Hessian of the same."""
        return self._function(steady.v, theta, steady.multipliers, 0)[2].full()

    def hessian(self, steady: Steady, theta: Array, scale: Array) -> Array:
        """The Hessian in v, with the multipliers of the dynamics from stationarity."""
        gradient, jacobian, _ = (
            m.full() for m in self._function(steady.v, theta, steady.multipliers, 0)
        )
        lam = stationary_multipliers(jacobian, gradient.ravel(), scale * self.chosen)
        return self._function(steady.v, theta, steady.multipliers, lam)[2].full()


def stationary_multipliers(jacobian: Array, gradient: Array, scale: Array) -> Array:
    """The lam that makes gradient + jacobian' lam least, in scaled variables."""
    if not (np.isfinite(jacobian).all() and np.isfinite(gradient).all()):
        raise NoDesign("the model has no finite derivative at the steady state")
    norms = np.linalg.norm(jacobian * scale, axis=1)
    norms[norms == 0] = 1
    return np.linalg.lstsq((jacobian * scale).T / norms, -gradient * scale, rcond=1e-11)[0] / norms


def gershgorin_weights(hessian: Array, margin: float) -> Array:
    """The least diagonal that puts every Gershgorin disc of the Hessian right of the margin."""
    diagonal = np.diag(hessian)
    return np.maximum(np.abs(hessian).sum(axis=1) - np.abs(diagonal) - diagonal + margin, 0.0)
