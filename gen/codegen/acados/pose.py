"""Poses the scaled problem to acados_template, in the form that runtime/c/acados.c expects."""

import re
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...describe.conflicts import conflict
from ...describe.options import Collocation
from ...describe.symbols import column
from ...offline.design import Design
from ...offline.integration import accrual_function, stepping_method
from .runner import run_template


def _accrued(design: Design) -> ca.SX:
    """The integrated cost as a formula, since acados takes its costs from CasADi."""
    model = design.model
    if not model.accrues:
        return ca.SX(0)
    if isinstance(stepping_method(model, design.integrator), Collocation):
        raise conflict("acados", "implicit cost")  # the design has chosen collocation
    accrual = accrual_function(model, design.scaling, design.integrator)
    return accrual.expand()(model.v, model.theta, 1)


def acados_sources(design: Design, sizes: Mapping[str, float]) -> dict[str, str]:
    """Path in the solver folder -> text. Bounds and weights are set at run time, not here."""
    model, scaling = design.model, design.scaling
    nu, nx, name = model.nu, model.nx, f"{design.model.name}_nlp"
    x, target = model.v[nu:], ca.SX.sym("target", nx)
    parameters = [ca.SX.sym("solver"), model.theta, target]
    final = scaling.scaled(model, model.final / scaling.cost)
    if sizes["TERMINAL_COST"]:
        gradient, weight = ca.SX.sym("gradient", nx), ca.SX.sym("P", nx, nx)
        parameters += [gradient, ca.vec(weight)]
        final += ca.dot(gradient, x - target) + ca.bilin(weight, x - target)

    rows = scaling.general_rows(model)
    general = [row for row in model.rows if row.variable is None]
    leaf_rows = column([0 if row.on_input else rows[i] for i, row in enumerate(general)])
    leaf_soft = [row.soft is not None for row in general]
    if sizes["REGION"]:
        shape, scale = ca.SX.sym("shape", nx, nx), ca.SX.sym("scale")
        parameters += [ca.vec(shape), scale]
        # The constant rounds the norm's tip, and moves the edge by less than the tolerance.
        leaf_rows = ca.vertcat(leaf_rows, scale * ca.sqrt(ca.bilin(shape, x - target) + 1e-8))
        leaf_soft.append(bool(sizes["REGION_SOFT"]))
    p = ca.vertcat(*parameters)

    fields: dict[str, Any] = {
        "model.name": name,
        "model.dyn_ext_fun_type": "generic",
        "model.dyn_generic_source": "elsewhere",
        "model.dyn_disc_fun": f"{name}_next",
        "model.dyn_disc_fun_jac": f"{name}_next_jacobian",
        "model.dyn_disc_fun_jac_hess": f"{name}_next_hessian",
        "dims.N": 2,  # each instance is created with its own
        "parameter_values": np.zeros(p.numel()),
        "cost.cost_type": "EXTERNAL",
        "cost.cost_type_e": "EXTERNAL",
        "constraints.x0": np.zeros(nx),
        "constraints.idxbu": np.arange(nu),
    }
    bounds = [row for row in model.rows[nu:] if row.variable is not None]
    soft_bounds = np.flatnonzero([row.soft is not None for row in bounds])
    for end, soft in (("", leaf_soft[: len(general)]), ("_e", leaf_soft)):
        fields[f"constraints.idxbx{end}"] = [(row.variable or 0) - nu for row in bounds]
        fields[f"constraints.idxsbx{end}"] = soft_bounds
        fields[f"constraints.idxsh{end}"] = np.flatnonzero(soft)
        for side in "lu":
            fields[f"constraints.{side}bu"] = np.zeros(nu)
            fields[f"constraints.{side}bx{end}"] = np.zeros(len(bounds))
            fields[f"constraints.{side}h{end}"] = np.zeros(len(soft))
            for order in "zZ":
                fields[f"cost.{order}{side}{end}"] = np.zeros(len(soft_bounds) + sum(soft))
    options = {
        "tf": 2.0,
        "integrator_type": "DISCRETE",
        "nlp_solver_type": "SQP",
        "hessian_approx": "EXACT",
        "nlp_solver_max_iter": 60,
        "initialize_t_slacks": 1,
        "qp_solver": "PARTIAL_CONDENSING_HPIPM",
        "qp_solver_ric_alg": 0,  # the square-root form cannot take indefinite stage Hessians
        "qp_solver_cond_ric_alg": 0,
        "qp_solver_iter_max": 60,
        "qp_solver_tol_stat": 1e-9,
        "qp_solver_tol_eq": 1e-9,
        "qp_solver_tol_ineq": 1e-9,
        "qp_solver_tol_comp": 1e-11,
    }
    fields |= {f"solver_options.{key}": value for key, value in options.items()}
    expressions = {
        "cost_expr_ext_cost": scaling.scaled(
            model, (model.node_cost + _accrued(design) + model.regularisation) / scaling.cost
        ),
        "cost_expr_ext_cost_e": final,
        "con_h_expr": rows,
        "con_h_expr_e": leaf_rows,
    }
    files = run_template({"x": x, "u": model.v[:nu], "p": p}, expressions, fields)
    # The library's symbols carry the plant's prefix and no other name.
    foreign = re.compile(rf"\b({name}\w*?)_(?:acados|casadi)_")
    return {f"src/acados/{path}": foreign.sub(r"\1_", text) for path, text in files.items()}
