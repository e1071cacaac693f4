"""Reads an AcadosOcp as a Problem."""

import warnings
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.values import Array, check_count, check_positive, plain

from .acados_fields import Fields
from .acados_limits import limits_of
from .acados_model import Plant
from .draft import Draft, same

_COST_TYPES = ("LINEAR_LS", "NONLINEAR_LS", "CONVEX_OVER_NONLINEAR", "EXTERNAL", "AUTO")


def read_acados(ocp: Any) -> Problem:
    """A sample is the first time step."""
    fields = Fields(ocp)
    steps = _time_steps(fields)
    scaling = np.r_[steps, 1.0]
    if fields["solver_options.cost_scaling"] is not None:
        scaling = fields.vector("solver_options.cost_scaling", len(scaling))
        if not ((scaling >= 0) & (scaling < np.inf)).all():
            raise InputError(
                "ocp.solver_options.cost_scaling is negative or not finite. Correct it."
            )
    lengths = np.round(steps / steps[0], 9)
    if fields["solver_options.integrator_type"] == "DISCRETE":  # whose steps only weigh the costs
        lengths = np.ones(len(steps))
    draft = Draft(fields["model.name"] or "ocp", float(steps[0]), lengths, scaling)
    plant = Plant(fields, draft)
    cost, final = _costs(fields, plant, draft)
    limits = list(limits_of(fields, plant, draft.horizon))

    how = fields["solver_options.cost_discretization"] or "EULER"
    check_choice("cost_discretization", how, ("EULER", "INTEGRATOR"))
    integrated = how == "INTEGRATOR"
    if integrated and fields["solver_options.integrator_type"] != "IRK":
        raise InputError(
            "The cost_discretization INTEGRATOR needs the integrator_type IRK. Use that."
        )
    if integrated:
        _warn_of_full_weights(fields)
    at_nodes = [each.value for each in limits] + [cost] * (not integrated)
    plant.add_dynamics(at_nodes, cost if integrated else ca.SX(0))

    problem, per_sample = draft.problem, draft.by_stage(scaling[:-1] / lengths)
    if not integrated:
        problem.minimize(per_sample * plant.at_start(cost))
    elif plant.points:
        problem.minimize(per_sample * sum(p.weight * plant.at(p, cost) for p in plant.points))
    else:
        problem.integrate(per_sample / problem.sample_time * cost)
    problem.final_cost(float(scaling[-1]) * plant.at_start(final))
    for each in limits:
        draft.limit(replace(each, value=plant.at_start(each.value)))
    return draft.finish()


def _warn_of_full_weights(fields: Fields) -> None:
    for end in ("", "_0"):
        weight = fields[f"cost.W{end}"]
        if fields[f"cost.cost_type{end}"] == "NONLINEAR_LS" and np.triu(weight, 1).any():
            warnings.warn(
                f"ocp.cost.W{end} is not diagonal, and the integrator of acados 0.6.0 then weighs "
                "with a transposed factor of it. forestep uses it as given, so its inputs may "
                "differ.",
                stacklevel=4,
            )
            return


def _time_steps(fields: Fields) -> Array:
    """Where both are given, the older acados goes by the nodes and the newer by the steps."""
    counts = {plain(fields[path]) for path in ("solver_options.N_horizon", "dims.N")} - {None}
    if len(counts) != 1:
        raise InputError("Give the horizon once, as ocp.solver_options.N_horizon or ocp.dims.N.")
    check_count(horizon := counts.pop(), "The horizon of the ocp", size="stages in the horizon")
    steps, nodes = "solver_options.time_steps", "solver_options.shooting_nodes"
    if fields[nodes] is not None and not (fields.current and fields[steps] is not None):
        lengths = np.diff(fields.vector(nodes, horizon + 1))
    elif fields[steps] is not None:
        lengths = fields.vector(steps, horizon)
    else:
        lengths = np.full(horizon, fields.required("solver_options.tf", "the horizon") / horizon)
    check_positive(float(lengths.min()), "The shortest time step of the ocp")
    return lengths


def _costs(fields: Fields, plant: Plant, draft: Draft) -> tuple[ca.SX, ca.SX]:
    """That of a stage, and that of the last state. Each reference becomes a parameter."""

    def declared(end: str) -> ca.SX:
        values = fields.vector(f"cost.yref{end}") if _has_reference(fields, end) else np.zeros(0)
        return draft.declare("parameter", [(f"yref{end}", (len(values), 1))], values)

    reference = declared("")
    cost = _cost(fields, plant, "", reference)
    if fields["cost.cost_type_0"] is not None:
        shared = _has_reference(fields, "_0") == _has_reference(fields, "") and np.array_equal(
            fields.vector("cost.yref_0"), fields.vector("cost.yref")
        )
        first = _cost(fields, plant, "_0", reference if shared else declared("_0"))
        if not same(first, cost):
            cost = ca.if_else(draft.told.stage < 0.5, first, cost)
    final = _cost(fields, plant, "_e", declared("_e"))
    if ca.depends_on(final, ca.vertcat(plant.u, plant.z)):
        raise InputError("The terminal cost uses u or z. Write it in the states.")
    return cost, final


def _has_reference(fields: Fields, end: str) -> bool:
    return fields[f"cost.cost_type{end}"] not in ("EXTERNAL", "AUTO")


def _cost(fields: Fields, plant: Plant, end: str, reference: ca.SX) -> ca.SX:
    kind, size = fields[f"cost.cost_type{end}"], reference.numel()
    check_choice(f"cost_type{end}", kind, _COST_TYPES)
    why = f"the cost_type{end} {kind}"
    if not _has_reference(fields, end):
        return _scalar(plant.expression(f"model.cost_expr_ext_cost{end}", why), why)
    if not size and kind != "CONVEX_OVER_NONLINEAR" and fields[f"cost.W{end}"] is None:
        return ca.SX(0)
    fields.required(f"cost.yref{end}", why)
    if kind == "LINEAR_LS":
        parts = {"x": plant.x} if end == "_e" else {"x": plant.x, "u": plant.u, "z": plant.z}
        y = sum(
            fields.matrix(f"cost.V{name}{end}", size, each.numel(), optional=name == "z") @ each
            for name, each in parts.items()
        )
    else:
        y = plant.expression(f"model.cost_y_expr{end}", why)
        fields.vector(f"cost.yref{end}", y.numel())
    if kind == "CONVEX_OVER_NONLINEAR":
        inner = f"model.cost_r_in_psi_expr{end}", y - reference
        return _scalar(plant.expression(f"model.cost_psi_expr{end}", why, inner), why)
    return ca.densify(ca.bilin(fields.matrix(f"cost.W{end}", size, size) / 2, y - reference))


def _scalar(value: ca.SX, why: str) -> ca.SX:
    if value.numel() != 1:
        raise InputError(f"The cost of {why} has {value.numel()} elements. Sum them into one.")
    return value
