"""Whether the seven digits of single precision are enough for a plant."""

import casadi as ca
import numpy as np

from forestep.runtime.precision import REALS, SINGLE_TOLERANCE, to_real
from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.operations import calls
from .findings import Check
from .scaling import Scaling, bounds_of
from .targets import Point

_EPSILON = float(np.finfo(np.float32).eps)
_TRIALS = 8  # points around each anchor, since one may happen to round well
_SPREAD = 1e-2  # of a scale
_LEAST_REGION = 10  # roundings


def check_digits(
    model: Model, scaling: Scaling, start: Array, points: list[Point], bound_to_region: bool
) -> list[Check]:
    """Rounding must stay below the tolerance in the variables, and in the model near the start
    and the targets. A region that plans must end in has to be wider than rounding."""
    step = _EPSILON * np.abs(scaling.offset)
    findings = [
        f"{each.name!r} is about {offset:.3g} and moves by about {scale:.2g}, but is rounded to "
        f"{size:.1g}. Declare it as the distance from a typical value"
        for each, offset, scale, size in zip(
            model.variables, scaling.offset, scaling.scale, step, strict=False
        )
        if size > SINGLE_TOLERANCE * scale
    ]
    targets = [(point, target) for point in points for target in point.targets]
    anchors = [
        (start, model.first_point),
        *((t.steady.v, p.parameters) for p, t in targets[:: len(model.probabilities)]),
    ]
    findings = findings or _model_findings(model, scaling, anchors)
    rounding = _LEAST_REGION * (step + _EPSILON * scaling.scale)[model.nu :]
    shapes = [t.shape for _, t in targets if bound_to_region and t.shape is not None]
    if any((np.diag(each) * rounding[: len(each)] ** 2 > 1).any() for each in shapes):
        findings.append("the terminal region is no wider than rounding. Give a larger one")
    if not findings:
        return [
            Check("precision", "passed", "rounding in single precision is within the tolerance")
        ]
    return [
        Check("precision", "failed", f"single has too few digits: {each}, or use double precision")
        for each in findings
    ]


def _model_findings(
    model: Model, scaling: Scaling, anchors: list[tuple[Array, Array]]
) -> list[str]:
    v, theta = _around(model, scaling, anchors)
    cost = scaling.scaled(model, (model.cost + model.regularisation) / scaling.cost)
    rate, rows = scaling.rate(model), scaling.general_rows(model)
    values = ca.densify(ca.vertcat(rate, rows, ca.gradient(cost, model.v)))
    names = [f"the equation of {each.name!r}" for each in model.states]
    names += ["an algebraic equation"] * len(model.algebraics)
    names += [f"the constraint {row.name!r}" for row in model.rows if row.variable is None]
    names += ["the cost's slope"] * model.nv
    function = model.function(values)
    exact = function(v, theta).full()
    # A steep function makes up for an error by a small move of its variables.
    slopes = model.function(ca.jacobian(values, model.v))(v, theta).full()
    steepest = np.abs(slopes).reshape(len(exact), -1, model.nv).max(axis=2)
    with np.errstate(all="ignore"):
        errors = np.abs(_in_single(function, v, theta) - exact) / np.maximum(steepest, 1)
    errors[~np.isfinite(exact + steepest)] = 0
    findings: dict[str, str] = {}
    for name, row in zip(names, errors, strict=True):
        if not np.isfinite(row).all():
            findings[name] = f"{name} overflows. Choose units that keep its terms below 1e38"
        elif (error := np.median(row.reshape(-1, _TRIALS), axis=1).max()) > SINGLE_TOLERANCE:
            findings[name] = (
                f"{name} errs by {error:.1g} of its scale, beside a tolerance of "
                f"{SINGLE_TOLERANCE:g}. Write it without the difference of large terms"
            )
    return list(findings.values())


def _around(
    model: Model, scaling: Scaling, anchors: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Scaled points within the bounds, which a float can hold, and their theta: a column each."""
    random, points, thetas = np.random.default_rng(0), [], []
    for anchor, parameters in anchors:
        moves = _SPREAD * scaling.scale * random.uniform(-1, 1, (_TRIALS, model.nv))
        points += [*(np.clip(anchor + moves, *bounds_of(model)) - scaling.offset) / scaling.scale]
        target = (anchor - scaling.offset) / scaling.scale
        thetas += [
            model.theta_values(parameters, model.nominal, target, np.zeros(model.nv))
        ] * _TRIALS
    return _rounded(np.transpose(points)), np.transpose(thetas)


def _rounded(values: Array) -> Array:
    return to_real(values, REALS["single"]).astype(float)


def _in_single(function: ca.Function, *arguments: Array) -> Array:
    """The function's one result for each column, with every operation rounded to a float."""
    count, tables = arguments[0].shape[1], calls(function)
    results, held = np.zeros((function.nnz_out(0), count)), dict[int, Array]()
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[writes[1]] = held[reads[0]]
            continue
        if operation == ca.OP_INPUT:
            made = [arguments[reads[0]][reads[1]]]
        elif operation == ca.OP_CONST:
            made = [np.full(count, function.instruction_constant(k))]
        elif k in tables:
            made = _call(tables[k], np.array([held[i] for i in reads]))
        else:
            apply = ca.DM.binary if len(reads) == 2 else ca.DM.unary
            made = [apply(operation, *(ca.DM(held[i]) for i in reads)).full().ravel()]
        held |= {place: _rounded(each) for place, each in zip(writes, made, strict=True)}
    return results


def _call(table: ca.Function, nonzeros: Array) -> list[Array]:
    """A table or its derivative, from the nonzeros of all its arguments to those of its results."""
    ends = np.cumsum([table.nnz_in(i) for i in range(table.n_in())])[:-1]
    columns = []
    for point in nonzeros.T:
        given = [ca.DM(table.sparsity_in(i), each) for i, each in enumerate(np.split(point, ends))]
        columns.append([value for each in table.call(given) for value in each.nonzeros()])
    return list(np.transpose(columns))
