"""What runtime/c/target needs to repeat the design for other parameters."""

from typing import Any

import casadi as ca
import numpy as np

from ..describe.options import Ball
from ..describe.symbols import column
from ..offline.design import Design
from ..offline.law import LEAST_NOISE
from ..offline.steady import given_values
from .emit import Graph
from .functions import Code, by_rows


def add_targeting(code: Code, design: Design) -> None:
    """Little but switches, unless the targets can move."""
    code.sizes["RETARGET"] = int(design.moves_targets)
    code.sizes["DESIGNS"] = int(
        design.moves_targets and "retargeting" not in design.choices.without
    )
    code.sizes["VALLEY"] = int(design.follows_plan)
    code.sizes["STANDS_IN"] = int(design.replaces_final_cost)
    if design.replaces_final_cost:
        _add_stand_ins(code, design)
    if code.sizes["DESIGNS"]:
        _add_rows(code, design)
        _add_law(code, design)
        _add_region(code, design)


def _add_stand_ins(code: Code, design: Design) -> None:
    """For each stored target, the scaled linear term and then P."""
    scale, cost, rows = design.scaling.scale[design.model.nu :], design.scaling.cost, []
    for target in (each for point in design.points.values() for each in point.targets):
        assert target.P is not None  # an adaptive horizon is refused without
        weight = np.pad(target.P, (0, len(scale) - len(target.P))) * scale[:, None]
        rows.append(np.vstack([target.gradient, weight]) * scale / cost)
    code.tables["point_stand_ins"] = np.array(rows)


def _add_rows(code: Code, design: Design) -> None:
    """fs_model_steady, in the order of runtime/c/target/target.h."""
    model, scaling, solver = design.model, design.scaling, design.steady_solver
    nu, v, own = model.nu, model.v, model.nv - len(model.remembered)

    def at_target(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, model.target, v[: model.target.numel(), 0])

    rates = scaling.rate(model)
    rates[list(design.ignored)] = 0
    # A constant state keeps its declared value, unless the targets slide to where a plan ends.
    start = (design.start - scaling.offset) / scaling.scale
    for i in () if design.follows_plan else solver.constant:
        rates[i] = v[nu + i] - start[nu + i]
    equations = [rates, column([v[own + k] - v[i] for k, i in enumerate(model.remembered)])]
    limits = column(
        [
            ca.SX(0)
            if not binds
            else scaling.scaled(model, row.expression / scale)
            if row.variable is None
            else v[row.variable]
            for row, scale, binds in zip(model.rows, scaling.rows, solver.binds, strict=True)
        ]
    )
    cost, extra = scaling.scaled(model, model.cost / scaling.cost), solver.steady_only
    if (given := design.choices.terminal.steady_state) is None:
        equations += [v[nu + i] - start[nu + i] for i in design.ignored if i not in solver.placed]
        problem = [at_target(ca.vertcat(limits, *(each for each, _, _ in extra), cost))]
        sides = [(-np.inf, np.inf)] * len(model.rows) + [each[1:] for each in extra]
    else:
        known = slice(0, nu + model.nm)
        values = given_values(model, given, design.translator)
        equations[0] = rates[model.nm :, 0]
        equations.append(v[known] - (values - scaling.offset[known]) / scaling.scale[known])
        problem, sides = [ca.SX(0)], []
    count = sum(each.numel() for each in equations)
    stage = scaling.scaled(model, (model.node_cost + model.regularisation) / scaling.cost)
    rows = [*equations, *problem, limits, stage, rates]
    if model.margin is not None:
        rows += [cost, rates if model.balances is None else _balances(design)]

    value, lookups = code.lower(ca.densify(ca.vertcat(*rows)))
    y = ca.SX.sym("y", value.numel())
    slopes, start, variables = by_rows(ca.jacobian(value, v))
    curvatures, first, columns = by_rows(ca.tril(ca.hessian(ca.dot(y, value), v)[0]))
    inputs = {"v": v, "theta": model.theta, "y": y}
    results = {"value": value, "slope": slopes, "curvature": curvatures}
    graph = Graph(inputs, {key: ca.densify(each) for key, each in results.items()}, lookups)
    code.functions.append(graph.function("fs_model_steady", list(inputs), graph.outputs))
    lower, upper = np.array([(0.0, 0.0)] * count + sides, dtype=float).T
    code.sizes |= {
        "STEADY_EQUATIONS": count,
        "STEADY_LIMITS": len(sides),
        "STEADY_ROWS": value.numel(),
        "STEADY_SLOPES": len(variables),
        "STEADY_CURVATURES": len(columns),
        "LIGHTEST": design.lightest,
        "MARGIN": float(model.margin or 0),
    }
    code.tables |= {
        "steady_start": start,
        "steady_variable": variables,
        "steady_row": np.repeat(np.arange(model.nv), np.diff(first)),
        "steady_column": columns,
        "steady_lower": lower,
        "steady_upper": upper,
        "steady_binds": np.array(solver.binds),
        "ignored": np.isin(np.arange(model.nx), design.ignored),
    }


def _balances(design: Design) -> ca.SX:
    """Each scaled to a slope of 1 at the start, which leaves their Lagrangian as it is."""
    model, scaling = design.model, design.scaling
    theta = model.theta_values(model.first_point, model.nominal, design.start)
    slopes = model.function(ca.jacobian(model.balances, model.v))(design.start, theta).full()
    sizes = np.abs(np.nan_to_num(slopes) * scaling.scale).max(axis=1)
    return scaling.scaled(model, model.balances / np.where(sizes > 0, sizes, 1))


def _add_law(code: Code, design: Design) -> None:
    model, scaling, law = design.model, design.scaling, design.law
    nu, seen = model.nu, law.seen
    scale = scaling.scale[law.variables]
    outer = scale * scale[:, None] / scaling.cost
    given: dict[str, Any] = {
        "weights": None if law.weights is None else law.weights * outer,
        "gain": None if law.gain is None else law.gain * scale[nu:] / scale[:nu, None],
        "cost": None if law.cost is None else law.cost * outer[nu:, nu:],
    }
    for name, values in given.items():
        code.sizes[f"GIVEN_{name.upper()}"] = int(values is not None)
        if values is not None:
            code.tables[f"given_{name}"] = values
    term = np.zeros(model.nx) if law.term is None else law.term
    code.sizes |= {
        "SEEN": len(seen),
        "COMMON": int(design.common_gain),
        "LINEAR_TERM": int(law.term is None),
        "HOLDS_INPUTS": int(law.weights is None and law.gain is None),
        "DISCOUNT": law.discount,
        "NEEDS_LAW": int(design.needs_law),
        "NEEDS_REGION": int(design.needs_region),
    }
    code.tables |= {
        "seen": seen,
        "priced": law.priced,
        "given_term": term * scaling.scale[nu:] / scaling.cost,
    }


def _add_region(code: Code, design: Design) -> None:
    """Where the user gave a size by operating point, other parameters take the first point's."""
    model, law = design.model, design.law
    region, count = design.choices.terminal.region, len(model.probabilities)

    def given(what: str) -> Any:
        return np.array([law.region_value(what, "", r) or 0.0 for r in range(count)])

    ball = isinstance(region, Ball)
    level = given("radius") ** 2 if ball else given("level") / design.scaling.cost
    code.sizes |= {"BALL": int(ball), "SIZES_REGION": int(not level.all())}
    code.sizes |= {"WIDENS_REGION": int(law.noise is not None), "LEAST_NOISE": LEAST_NOISE}
    if law.noise is not None:
        code.tables["region_noise"] = law.noise / design.scaling.scale[model.nu + law.seen]
    if level.all():
        code.tables["given_level"] = level
    elif isinstance(region, Ball):
        code.sizes |= dict(zip(("FIT_LOW", "FIT_HIGH"), map(float, region.fit_range), strict=True))
        code.tables |= {"error_factor": given("M"), "error_power": given("q")}
