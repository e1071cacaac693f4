"""The sizes, data and model functions of runtime/c/estimator.c."""

import casadi as ca
import numpy as np

from ..describe.symbols import column
from ..offline.design import Design
from ..offline.estimation import Estimation
from .emit import Graph
from .functions import Code, by_rows
from .lookups import Lookup
from .plant_data import add_transition

# The parts of the shared C layers that the estimator does without.
_UNUSED = "NU NH NPREV NG BETWEEN REGION INTEGRAL GRID DURATION QUADRATIC HPIPM"


def estimator_code(design: Design, made: Estimation) -> Code:
    """All is scaled. A reading is in standard deviations of its sensor."""
    code, model, scaling = Code(design.choices.precision), made.model, made.scaling
    n, offset, scale = model.nd, scaling.offset, scaling.scale
    code.sizes |= dict.fromkeys(_UNUSED.split(), 0) | {
        "ND": n,
        "NA": len(model.algebraics),
        "NTHETA": model.theta.numel(),
        "SENSORS": len(model.measurements),
        "WHITE": made.white,
        "WINDOW": made.window,
        "GATE": float(made.options.gate or 0),
    }
    noise = np.array([each.noise for each in model.measurements])
    code.tables |= {
        "offset": offset,
        "scale": scale,
        "first": (made.first - offset) / scale,
        "spread": (made.spread / scale)[:n],
        "noise": (made.noise / scale)[:n],
        "sensor_noise": noise,
        "sensor_period": np.array([each.period or 0.0 for each in model.measurements]) / noise,
        "walls": made.walls[:, :n],
        "limits": made.limits[:, :n],
        "remembered": np.empty(0, int),
    }
    if made.window:  # a chain, whose inputs are the noise; they have rows, as all inputs do
        bounded = np.r_[:n, n + np.flatnonzero(np.isfinite(made.limits[:, :n]).any(axis=0))]
        code.sizes |= {"NR": 1, "NB": len(bounded), "MAX_HORIZON": made.window}
        code.sizes["MAX_NODES"], code.tables["bounded"] = made.window + 1, bounded
    add_transition(code, design, model, scaling, made.first)

    readings = column([each.expression / each.noise for each in model.measurements])
    readings, lookups = code.lower(scaling.scaled(model, readings))
    slopes, start, columns = by_rows(ca.jacobian(readings, model.v))
    code.tables |= {"sense_start": start, "sense_variable": columns}
    code.sizes |= {"SENSE_SLOPES": len(columns), "SENSES_Z": int((columns >= n).any())}
    inputs, results = {"v": model.v, "theta": model.theta}, {"value": readings, "slope": slopes}
    graph = Graph(inputs, {key: ca.densify(each) for key, each in results.items()}, lookups)
    code.functions.append(graph.function("fs_model_sense", list(inputs), graph.outputs))
    if made.window:
        _add_bend(code, inputs, readings, lookups)
    return code


def _add_bend(code: Code, inputs: dict[str, ca.SX], readings: ca.SX, lookups: list[Lookup]) -> None:
    """The lower triangle of the Hessian in x of the readings times their residuals."""
    residual, x = ca.SX.sym("residual", readings.numel()), inputs["v"][: int(code.sizes["ND"])]
    curvatures, start, columns = by_rows(ca.tril(ca.hessian(ca.dot(residual, readings), x)[0]))
    code.tables["sense_row"] = np.repeat(np.arange(x.numel()), np.diff(start))
    code.tables["sense_column"], code.sizes["SENSE_CURVATURES"] = columns, len(columns)
    inputs = inputs | {"residual": residual}
    graph = Graph(inputs, {"curvature": ca.densify(curvatures)}, lookups)
    code.functions.append(graph.function("fs_model_sense_bend", list(inputs), graph.outputs))
