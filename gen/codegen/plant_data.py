"""The sizes and data that the templates hold, from a finished design."""

import math
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.precision import limits_in
from forestep.runtime.values import Array

from ..describe.build_options import node_count
from ..describe.model import Model
from ..describe.options import Adaptive, Collocation, Shrinking
from ..describe.symbols import EVERYWHERE
from ..offline.design import Design
from ..offline.integration import stepping_method, tableau
from ..offline.scaling import Scaling
from ..offline.targets import Point
from .between_data import Between, add_between, between_rows
from .causality import decided_stages, delays_states, passive_states
from .critical_data import add_critical
from .functions import Code, add_jumps, add_node_functions, add_rate
from .signs import is_nonnegative
from .sparse_lu import add_lu, match_equations
from .target_data import add_targeting


def build_code(design: Design) -> Code:
    """Everything that the runtime needs to know about this plant."""
    code = Code(design.choices.precision)
    _add_layout(code, design)
    _add_timing(code, design)
    between = between_rows(design)
    _add_rows(code, design, between)
    add_between(code, design.model, between)
    add_critical(code, design.model, design.choices.horizons[-1])
    add_transition(code, design, design.model, design.scaling, design.start)
    add_node_functions(code, design.model, design.scaling, between.limits)
    add_targeting(code, design)
    return code


def bank(design: Design) -> list[tuple[int, int, int]]:
    """(horizon, nodes, inner nodes) for each tree and horizon."""
    branches, choices = len(design.model.probabilities), design.choices
    return [
        (horizon, node_count(branches, depth, horizon), node_count(branches, depth, horizon - 1))
        for depth in choices.depths
        for horizon in choices.horizons
    ]


def target_fields(design: Design, point: Point) -> list[dict[str, Any]]:
    """The C target struct of each realisation; what is left out is zero."""
    model = design.model
    nu, nx = model.nu, model.nx
    if not point.targets:
        return [{"u": design.start[:nu], "x": design.start[nu:], "exists": 0}] * len(
            model.probabilities
        )

    def padded(matrix: Array, rows: int) -> Array:
        return np.pad(matrix, ((0, rows - len(matrix)), (0, nx - matrix.shape[1])))

    records = []
    for target in point.targets:
        record = {"u": target.steady.v[:nu], "x": target.steady.v[nu:], "weights": target.weights}
        record |= {
            "multipliers": target.multipliers,
            "limit_multipliers": target.steady.multipliers,
        }
        if design.has_terminal_cost and target.P is not None:
            record |= {"gradient": target.gradient, "P": padded(target.P, nx)}
        if target.K is not None:
            record["K"] = padded(target.K, nu)
        if target.shape is not None:
            record["region"] = padded(target.shape, nx)
        records.append({**record, "exists": 1})
    return records


def _add_layout(code: Code, design: Design) -> None:
    model, choices, scaling = design.model, design.choices, design.scaling
    mode = choices.terminal.mode
    code.sizes |= {
        "NU": model.nu,
        "ND": model.nd,
        "NH": model.unmeasured,
        "DELAYS_STATES": int(delays_states(model)),
        "INTEGRAL": int(model.accrues),
        "NA": len(model.algebraics),
        "NPREV": len(model.remembered),
        "NP": len(model.parameters),
        "NUNCERTAIN": len(model.uncertain),
        "NTARGET": model.target.numel(),
        "NWEIGHTS": model.weights.numel(),
        "NTHETA": model.theta.numel(),
        "NR": len(model.probabilities),
        "NOMINAL": model.nominal,
        "POINTS": len(model.points),
        "TREES": len(choices.depths),
        "HORIZONS": len(choices.horizons),
        "MAX_HORIZON": choices.horizons[-1],
        "MAX_NODES": max(entry[1] for entry in bank(design)),
        "ADAPTIVE": int(isinstance(choices.horizon, Adaptive)),
        "TAIL": int(choices.tail and len(choices.horizons) > 1),
        "TAIL_WIDTH": len(model.probabilities) ** min(max(choices.depths), choices.horizons[0]),
        "CHECKS_SHORT": int(choices.checks_short_plans),
        "EXTEND": int(mode == "extend"),
        "REGION": int(mode in ("hard", "soft")),
        "REGION_SOFT": int(mode == "soft"),
        "REGION_PENALTY": float(choices.terminal.penalty or 0),
        "COST_SCALE": scaling.cost,
        "HPIPM": int(choices.backend == "hpipm"),
        "TERMINAL_COST": int(design.has_terminal_cost),
        "ACADOS": int(choices.backend == "acados"),
        "HAS_INTERIOR": int("interior" not in choices.without),
        "HAS_FEASIBLE": int("feasible" not in choices.without),
        "SENSORS": len(model.measurements),
        "COST_NONNEGATIVE": int(_costs_are_nonnegative(design)),
    }
    if model.measurements:
        drifting = [i for i, each in enumerate(model.parameters) if each.drift]
        code.sizes["DRIFTING"], code.tables["drifting"] = len(drifting), np.array(drifting, int)
    code.tables |= {
        "offset": scaling.offset,
        "scale": scaling.scale,
        "start": design.start,
        "passive": np.isin(np.arange(model.nv), passive_states(model)),
        "remembered": np.array(model.remembered, dtype=int),
        "realisations": model.realisations,
        "probabilities": model.probabilities,
        "depths": np.array(choices.depths),
        "point_parameters": np.array(list(model.points.values())),
    }


def _costs_are_nonnegative(design: Design) -> bool:
    """The runtime looks at the terminal cost's linear term itself, since that may change."""
    model = design.model
    parts = [model.node_cost, model.regularisation, model.solved_cost, model.integrand, model.final]
    return design.choices.terminal.P is None and all(map(is_nonnegative, parts))


def _add_timing(code: Code, design: Design) -> None:
    model, timing = design.model, design.model.timing
    held = [row.held_from for row in model.rows if row.held_from]
    angles = [i for i, each in enumerate(model.states) if each.period]
    code.sizes |= {
        "SHRINKING": int(isinstance(design.choices.horizon, Shrinking)),
        "GRID": int(bool(timing.grid)),
        "DURATION": int(bool(timing.duration)),
        "HELD": len(held),
        "ANGLES": len(angles),
    }
    if timing.duration:
        code.sizes["SPAN"] = float(timing.samples)
    if timing.grid:
        code.tables["grid"] = np.array([*timing.grid, 1.0])
    if held:
        never = np.full(model.nu - len(held), design.choices.horizons[-1])
        code.tables["held_from"] = np.r_[never, held]
    if angles:
        code.tables["angle"] = np.array(angles)
        code.tables["period"] = np.array([model.states[i].period for i in angles])


def _add_rows(code: Code, design: Design, between: Between) -> None:
    model = design.model
    rows, names = model.rows, [row.name for row in model.rows]
    bounded = [row.variable for row in rows if row.variable is not None]
    changes = [f"change({model.inputs[i].name})" for i in model.remembered]
    code.sizes |= {"NB": len(bounded), "NG": len(rows) - len(bounded)}
    code.sizes["FINAL_ROWS"] = int(any(row.final for row in rows))
    code.sizes["QUADRATIC"] = int(any(row.quadratic for row in rows))
    limits = np.array([(row.lower, row.upper) for row in rows], dtype=float)
    lower, upper = limits_in(design.choices.precision, *limits.T)
    decided = decided_stages(model, design.choices.horizons[-1])
    hard = [k for k, row in zip(decided, rows, strict=True) if row.soft is None]
    code.sizes["ACTING"] = 1 if model.timing.grid else max(1, *hard)
    code.tables["row_decided"] = np.array(decided)
    code.sizes["STAGED"] = int(model.staged)
    code.sizes["SPANS"] = int(any(row.span != EVERYWHERE for row in rows))
    # The rows between the nodes follow the declared ones. One more element is for the region row.
    owners = between.owners(model)
    scales = np.r_[design.scaling.rows, [design.scaling.rows[i] for i, _ in owners], 1.0]
    rows += tuple(
        replace(rows[i], on_input=True, realisation=branch, span=EVERYWHERE) for i, branch in owners
    )
    if code.sizes["SPANS"]:
        spans, longest = [row.span for row in rows] + [EVERYWHERE], design.choices.horizons[-1]
        code.tables["row_first"] = np.array([each.first for each in spans])
        code.tables["row_last"] = np.array([longest if s.last is None else s.last for s in spans])
    code.tables |= {
        "bounded": np.array(bounded),
        "change_row": np.array([names.index(c) if c in names else -1 for c in changes], dtype=int),
        "row_on_input": np.array([row.on_input for row in rows] + [False]),
        "row_realisation": np.array(
            [-1 if r.realisation is None else r.realisation for r in rows] + [-1]
        ),
        "row_scale": scales,
        "row_lower": lower,
        "row_upper": upper,
        "row_final": np.array([row.final for row in rows] + [True]),
        "row_soft": np.array([row.soft or 0.0 for row in rows] + [0.0]),
        "row_quadratic": np.array([row.quadratic for row in rows] + [0.0]),
    }


def add_transition(code: Code, design: Design, model: Model, scaling: Scaling, v: Array) -> None:
    """The design's integrator, on its own model or on the estimator's. `v` is any of its points."""
    method = stepping_method(model, design.integrator)
    nu, nd, rate = model.nu, model.nd, scaling.flow(model)
    if model.algebraics:
        z = model.v[nu + nd : nu + rate.numel()]
        theta = model.theta_values(model.first_point, model.nominal)
        start = (v - scaling.offset) / scaling.scale
        jacobian = model.function(ca.jacobian(rate[nd:], z))(start, theta).full()
        rate = rate[[*range(nd), *(nd + match_equations(jacobian)).tolist()]]
    if model.accrues:
        rate = ca.vertcat(rate, scaling.scaled(model, model.accrual / scaling.cost))
    add_rate(code, model, rate)
    code.sizes["SINGLE"] = int(design.choices.single)
    code.sizes |= {"IMPLICIT": 0, "STAGES": 4 if method else 1}
    code.sizes["SUBSTEPS"] = (method and method.substeps) or 1
    code.sizes["REFINEMENTS"] = int(math.log2(design.most_substeps / code.sizes["SUBSTEPS"]))
    code.sizes["DISCRETE"] = int(model.discrete)
    if isinstance(method, Collocation):
        table = tableau(method)
        code.sizes |= {"IMPLICIT": 1, "STAGES": method.points}
        code.sizes["ENDS_ON_STAGE"] = int(method.scheme == "radau")
        code.tables |= {"inverse": table.inverse, "end": table.end, "highest": table.highest}
        if model.accrues:
            code.tables["quadrature"] = table.quadrature
        add_lu(code, nu, nd, method.points)
    add_jumps(code, model, scaling)
