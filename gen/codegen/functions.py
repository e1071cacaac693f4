"""The scaled model functions and their derivatives, as C with the tables of their sparsity."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..describe.model import Model
from ..describe.symbols import column, structure
from ..offline.scaling import Scaling
from .emit import Graph
from .lookups import Lookup, Tables


@dataclass
class Code:
    """Pieces for the templates: FS_ sizes, fs_ tables, and C functions."""

    precision: str = "double"
    sizes: dict[str, float] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.lower = Tables(self.tables, self.precision).lower


def by_rows(matrix: ca.SX) -> tuple[ca.SX, Any, Any]:
    """The nonzeros row by row, where each row starts, and their columns."""
    transposed = matrix.T
    start, columns = transposed.sparsity().get_ccs()
    return column(transposed.nonzeros()), np.array(start, dtype=int), np.array(columns, dtype=int)


def _dependence(model: Model, jacobian: ca.SX) -> Any:
    """Which of (u, x) at the start of a sample each of (u, x, z) within it can depend on."""
    given, links = model.nu + model.nd, np.zeros((jacobian.size2(),) * 2)
    links[model.nu :] = structure(jacobian)
    links[given:, given:] = 1  # the algebraic equations are solved together
    return np.isfinite(shortest_path(links))[:, :given]


def add_rate(code: Code, model: Model, rate: ca.SX) -> None:
    """The five functions that runtime/c/model/integrator.h describes.

    The rate of a cost that accrues is the last element.
    """
    nu, n = model.nu, model.nd + len(model.algebraics)
    rate, lookups = code.lower(rate)
    u, y, w = model.v[:nu, 0], model.v[nu : nu + n], ca.SX.sym("w", rate.numel())
    both = ca.vertcat(u, y)
    hessian, adjoint = ca.hessian(ca.dot(w, rate), both)
    jacobian = ca.jacobian(rate[:n], both)
    slopes, code.tables["slope_start"], code.tables["slope_column"] = by_rows(jacobian)
    curved = sorted(set(hessian.sparsity().row()))
    curvatures, start, columns = by_rows(hessian[curved, :] if curved else ca.SX(0, nu + n))
    code.tables |= {"curved": np.array(curved, dtype=int), "curvature_start": start}
    code.tables["curvature_column"] = columns
    depends = code.tables["depends"] = _dependence(model, jacobian)
    code.tables["bends"] = structure(hessian)[curved] @ depends > 0

    results = {"rate": rate, "back": adjoint, "slope": slopes, "curvature": curvatures}
    graph = Graph(
        {"u": u, "theta": model.theta, "y": y, "w": w},
        {name: ca.densify(value) for name, value in results.items()},
        lookups,
    )
    out = graph.outputs
    held = graph.independent_of(["y", "w"])
    derivatives = graph.needed(out["back"] + out["slope"] + out["curvature"], held)
    kept = graph.costly(sorted(set(graph.needed(out["rate"], held)) & set(derivatives) - set(held)))
    given, known = {"held": held, "kept": kept}, ["y", "held", "kept"]
    code.functions += [
        graph.function("fs_model_hold", ["u", "theta"], {"held": held}),
        graph.function(
            "fs_model_rate", known[:2], {"rate": out["rate"], "kept": kept}, {"held": held}
        ),
        graph.function("fs_model_adjoint", [*known, "w"], {"back": out["back"]}, given),
        graph.function("fs_model_jacobian", known, {"slope": out["slope"]}, given),
        graph.function(
            "fs_model_slopes",
            [*known, "w"],
            {key: out[key] for key in ("slope", "curvature")},
            given,
        ),
    ]
    code.sizes |= {"NHELD": len(held), "NKEPT": len(kept), "CURVED": len(curved)}
    code.sizes |= {"SLOPES": slopes.numel(), "CURVATURES": curvatures.numel()}


def add_jumps(code: Code, model: Model, scaling: Scaling) -> None:
    """The function that runtime/c/model/transition.c describes."""
    code.sizes["JUMPS"] = len(model.jumping)
    if not model.jumping:
        return
    at, lam = model.v[: model.nv - len(model.remembered)], ca.SX.sym("lambda", model.nd)
    change, lookups = code.lower(scaling.rate(model)[model.jumping])
    slopes, start, variables = by_rows(ca.jacobian(change, at))
    hessian = ca.hessian(ca.dot(lam[model.jumping], change), at)[0]
    curvatures, rows, columns = by_rows(ca.tril(hessian))
    inputs = {"at": at, "theta": model.theta, "lambda": lam}
    results = {"change": change, "slope": slopes, "curvature": curvatures}
    graph = Graph(inputs, {key: ca.densify(each) for key, each in results.items()}, lookups)
    code.functions.append(graph.function("fs_model_jump", list(inputs), graph.outputs))
    code.sizes |= {"JUMP_SLOPES": len(variables), "JUMP_CURVATURES": len(columns)}
    code.tables |= {
        "jumping": np.array(model.jumping),
        "jump_start": start,
        "jump_variable": variables,
        "jump_row": np.repeat(np.arange(at.numel()), np.diff(rows)),
        "jump_column": columns,
    }


def add_node_functions(code: Code, model: Model, scaling: Scaling, followed: ca.SX) -> None:
    """The stage cost, the final cost, the general rows, and the limits followed between nodes."""
    inputs = {"v": model.v, "theta": model.theta}

    def add(
        name: str,
        more: dict[str, ca.SX],
        value: ca.SX,
        slope: ca.SX,
        hessian: ca.SX,
        lookups: list[Lookup],
    ) -> int:
        curvature, start, columns = by_rows(ca.tril(hessian))
        results = {"value": value, "slope": slope, "curvature": curvature}
        graph = Graph(inputs | more, {k: ca.densify(each) for k, each in results.items()}, lookups)
        code.functions.append(graph.function(f"fs_model_{name}", [*inputs, *more], graph.outputs))
        code.tables[f"{name}_row"] = np.repeat(np.arange(model.nv), np.diff(start))
        code.tables[f"{name}_column"] = columns
        code.sizes[f"{name.upper()}_CURVATURES"] = len(columns)
        return len(columns)

    counts = []
    for name, cost in (("cost", model.node_cost + model.regularisation), ("final", model.final)):
        scaled, lookups = code.lower(scaling.scaled(model, cost / scaling.cost))
        hessian, gradient = ca.hessian(scaled, model.v)
        counts.append(add(name, {}, scaled, gradient, hessian, lookups))
    most_slopes, limits = model.nv, {"rows": scaling.general_rows(model)}
    for name, given in (limits | ({"followed": followed} if followed.numel() else {})).items():
        rows, lookups = code.lower(given)
        mu = ca.SX.sym("mu", rows.numel())
        slopes, code.tables[f"{name}_start"], code.tables[f"{name}_variable"] = by_rows(
            ca.jacobian(rows, model.v)
        )
        counts.append(add(name, {"mu": mu}, rows, slopes, _curvature(model, rows, mu), lookups))
        most_slopes = max(most_slopes, slopes.numel())
    code.sizes |= {"MOST_CURVATURES": max(counts), "MOST_SLOPES": most_slopes}
    code.sizes["HAS_FINAL"] = int(not model.final.is_zero())


def _curvature(model: Model, rows: ca.SX, mu: ca.SX) -> ca.SX:
    """The Hessian of mu'rows."""
    # A row without a multiplier may be undefined at the node, and 0 times infinity is NaN.
    hessian = ca.SX(model.nv, model.nv)
    for k in np.flatnonzero(ca.which_depends(rows, model.v, 2, True)) if rows.numel() else ():
        own = ca.hessian(rows[k], model.v)[0]
        hessian += ca.SX(
            own.sparsity(), column([ca.if_else(mu[k], mu[k] * each, 0) for each in own.nonzeros()])
        )
    return hessian
