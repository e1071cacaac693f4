"""The constraints of an AcadosOcp, with the prices of their slacks."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array

from .acados_fields import Fields
from .acados_model import Plant
from .draft import Limit, refusal

INFINITY = 1e10  # acados's ACADOS_INFTY
_PRICES = ("zl", "Zl", "zu", "Zu")

Group = tuple[str, str, list[Limit]]  # the kind of constraint, its fields' suffix, and its rows


def limits_of(fields: Fields, plant: Plant, horizon: int) -> Iterator[Limit]:
    """Those of stage 0, of the stages between, and of the last state."""
    first = "_0" if fields.current else ""
    for end, stages, kinds in (
        ("_0", range(1), {"bu": "", "bx": "_0", "g": "", "h": first, "phi": first}),
        ("", range(1, horizon), dict.fromkeys(("bu", "bx", "g", "h", "phi"), "")),
        ("_e", range(horizon, horizon + 1), dict.fromkeys(("bx", "g", "h", "phi"), "_e")),
    ):
        groups = [(kind, s, _rows(fields, plant, kind, s, stages)) for kind, s in kinds.items()]
        rows = [row for *_, rows in groups for row in rows]
        softened, floors = _slacks(fields, groups, end)
        prices = _prices(fields, end, len(softened))
        for i, row in enumerate(rows):
            if i not in softened:
                yield row
            elif row.stem == "bx_0":
                reason = "a plan starts at the measured state"
                raise refusal("A slack on x0 in ocp.constraints.idxs_rev_0", reason, "Remove it")
            else:
                yield from _soft(row, prices[:, softened.index(i)], floors[:, softened.index(i)])


def _rows(fields: Fields, plant: Plant, kind: str, end: str, stages: range) -> list[Limit]:
    stem, why = kind + end, f"ocp.constraints.l{kind}{end}"
    count = len(fields.vector(f"constraints.l{stem}"))
    indices = list(range(count))
    if kind in ("bu", "bx"):
        variables = plant.u if kind == "bu" else plant.x
        indices = fields.indices(f"constraints.idx{stem}", variables.numel())
        values = variables[indices, 0]
    elif kind == "g":
        values = fields.matrix(f"constraints.C{end}", count, plant.x.numel()) @ plant.x
        if not end:
            values += fields.matrix("constraints.D", count, plant.u.numel()) @ plant.u
    elif not count and fields[f"model.con_{kind}_expr{end}"] is None:
        values = ca.SX(0, 1)
    elif kind == "h":
        values = plant.expression(f"model.con_h_expr{end}", why)
    else:
        inner = f"model.con_r_in_phi{end}", plant.expression(f"model.con_r_expr{end}", why)
        values = plant.expression(f"model.con_phi_expr{end}", why, inner)
    if end == "_e" and ca.depends_on(values, ca.vertcat(plant.u, plant.z)):
        raise InputError(f"The terminal constraint {stem} uses u or z. Write it in the states.")
    lower, upper = (fields.vector(f"constraints.{side}{stem}", values.numel()) for side in "lu")
    lower, upper = (
        np.where(lower <= -INFINITY, -np.inf, lower),
        np.where(upper >= INFINITY, np.inf, upper),
    )
    sides = zip(indices, ca.densify(values).nonzeros(), lower, upper, strict=True)
    return [Limit(stem, *each, stages, bound=kind[0] == "b") for each in sides]


def _slacks(fields: Fields, groups: list[Group], end: str) -> tuple[list[int], Array]:
    """The row of each slack, and the least values of the lower and of the upper ones."""
    path, total = f"constraints.idxs_rev{end}", sum(len(rows) for *_, rows in groups)
    if fields[path] is not None:
        fields.vector(path, total)
        owners = fields.indices(path, total, least=-1)
        slacks = sorted(each for each in owners if each >= 0)
        if len(set(slacks)) < len(slacks):
            reason = "each constraint has a slack of its own"
            raise refusal(f"A shared slack in ocp.{path}", reason, "Give each its own index")
        if slacks != list(range(len(slacks))):
            raise InputError(f"ocp.{path} skips an index. Number the slacks from 0 on.")
        floors = [fields.vector(f"constraints.{side}s{end}", len(slacks), 0.0) for side in "lu"]
        return [owners.index(each) for each in slacks], np.array(floors)
    softened: list[int] = []
    floors, done = [np.zeros((2, 0))], 0
    for kind, suffix, rows in groups:
        path = f"constraints.idxs{kind}{suffix}"
        own = fields.indices(path, len(rows))
        if len(set(own)) < len(own):
            raise InputError(f"ocp.{path} names a constraint twice. Remove one.")
        softened, done = softened + [done + i for i in own], done + len(rows)
        names = (f"constraints.{side}s{kind}{suffix}" for side in "lu")
        floors.append(np.array([fields.vector(name, len(own), 0.0) for name in names]))
    return softened, np.hstack(floors)


def _prices(fields: Fields, end: str, count: int) -> Array:
    """A row for each of zl, Zl, zu and Zu."""
    if not count:
        return np.zeros((len(_PRICES), 0))
    if end == "_0" and not fields.current:  # the first entries, even if they are meant for states
        prices = [fields.vector(f"cost.{name}") for name in _PRICES]
        if min(map(len, prices)) >= count:
            return np.array([each[:count] for each in prices])
    if end == "_0" and all(fields[f"cost.{name}_0"] is None for name in _PRICES):
        end = "" if not fields.current or len(fields.vector("cost.zl")) == count else end
    return np.array([fields.vector(f"cost.{name}{end}", count) for name in _PRICES])


def _soft(row: Limit, prices: Array, floors: Array) -> Iterator[Limit]:
    """A slack s costs z s + Z s^2 / 2. It rests where that is least, which moves the limit."""
    sides = {}
    for side, sign, (linear, square), floor in zip(
        ("lower", "upper"), (-1, 1), prices.reshape(2, 2), floors, strict=True
    ):
        end = getattr(row, side)
        if not np.isfinite(end) or not (linear or square):  # nothing to cross, or crossing is free
            continue
        if square < 0 or (linear < 0 and not square):
            raise refusal(f"The price of the slack on {row.stem}", "it is negative", "Correct it")
        rest = max(floor, -linear / square) if square else floor
        sides[side] = end + sign * rest, (max(linear + square * rest, 0.0), square / 2)
    unlimited = replace(row, lower=-np.inf, upper=np.inf)
    ends, distinct = [end for end, _ in sides.values()], {price for _, price in sides.values()}
    if len(distinct) == 1 and ends == sorted(ends):
        yield replace(unlimited, price=distinct.pop(), **{k: end for k, (end, _) in sides.items()})
        return
    for side, (end, price) in sides.items():
        yield replace(unlimited, stem=f"{row.stem}_{side}", price=price, **{side: end})
