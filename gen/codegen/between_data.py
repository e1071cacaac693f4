"""The rows that keep limits between the nodes, which runtime/c/ocp/between.c evaluates.

They exist in the generated code alone. Each is a weighted sum of one declared limit's values at
three consecutive points of the stage that leaves a node.
"""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array

from ..describe.consistency import tied_algebraics
from ..describe.model import Model, Row
from ..describe.symbols import column, stack
from ..offline.design import Design
from ..offline.pieces import ANGLE, Pieces, choose_pieces
from .causality import decided_stages
from .functions import Code

_NONE = (0.0, 0.0, 0.0)
_FIRST, _LAST = (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)
# The root's first control point moves this far towards the next value. The input may have no say in
# the point itself, and rounding alone would then make a root on its limit infeasible. What this
# lets through is within the verifier's tolerance.
_ROOT_SHIFT = 1 / 16
_WIDEST_ANGLE = 1.5  # radians in a piece; beyond that, three values say little of an oscillation

Weights = tuple[float, float, float]


@dataclass(frozen=True)
class BetweenRow:
    """One row of one branch. Where its weights are all zero, it does not apply."""

    limit: int  # among the followed ones
    point: int  # the first of its three
    later: Weights
    at_root: Weights
    width: float = 0.0  # the part of the stage that it stands for in a soft limit's price


@dataclass(eq=False)
class Between:
    """`followed` are the declared rows, and of one that each branch has, the first."""

    followed: list[int] = field(default_factory=list)
    limits: ca.SX = field(default_factory=lambda: ca.SX(0, 1))  # their scaled expressions
    rows: list[BetweenRow] = field(default_factory=list)
    branches: list[int] = field(default_factory=list)  # each has a copy of the rows
    shares: list[float] = field(default_factory=list)  # of the points: a stage's, then a sample's
    stage_points: int = 0

    def owners(self, model: Model) -> list[tuple[int, int]]:
        """The declared row and the branch of each row in the solver."""
        firsts = [self.followed[row.limit] for row in self.rows]
        return [
            (i if model.rows[i].realisation is None else i + branch, branch)
            for branch in self.branches
            for i in firsts
        ]


def between_rows(design: Design) -> Between:
    """The rows for `between=True`, and those for a sample that is not the plan's first stage."""
    model, timing = design.model, design.model.timing
    moving = [model.nu + i for i in range(model.nd + len(model.algebraics))]
    flowing = model.v[[j for j in moving if j - model.nu not in model.jumping], 0]
    first_stage = np.nan if timing.duration else timing.grid[0] if timing.grid else 1.0
    decided = decided_stages(model, design.choices.horizons[-1]) if first_stage != 1 else []

    def moves(row: Row) -> bool:
        return not row.realisation and ca.depends_on(row.expression, flowing)

    kept = [i for i, row in enumerate(model.rows) if row.between and moves(row)]
    ending = [i for i, k in enumerate(decided) if k == 1 and _is_hard(model.rows[i])]
    ending = [i for i in ending if moves(model.rows[i])]
    followed = kept + [i for i in ending if i not in kept]
    if not followed:
        return Between()

    def scaled(i: int) -> ca.SX:
        row, scaling = model.rows[i], design.scaling
        if row.variable is not None:  # a bound is measured from its variable's offset
            return model.v[row.variable]
        return scaling.scaled(model, _along_stage(model, row) / scaling.rows[i])

    limits = column([scaled(i) for i in followed])
    branching = max(design.choices.depths) > 0
    branches = list(range(len(model.probabilities))) if branching else [model.nominal]
    made = Between(followed, limits, [], branches)
    if kept:
        seen = design.excursions
        pieces = choose_pieces(
            model, design.scaling, limits[: len(kept)], design.start, seen.points, seen.thetas
        )
        made.shares, made.stage_points = pieces.borders.tolist(), len(pieces.borders)
        for k, i in enumerate(kept):
            made.rows += _rows_of(model, model.rows[i], k, pieces)
        # The input is held for a whole sample, even if the first stage is shorter.
        hard = [row for row in made.rows if model.rows[kept[row.limit]].soft is None]
        if hard and not first_stage >= 1:
            made.shares += pieces.borders.tolist()
            made.rows += [
                BetweenRow(row.limit, row.point + made.stage_points, _NONE, row.at_root)
                for row in hard
                if any(row.at_root)
            ]
    made.rows += [BetweenRow(followed.index(i), len(made.shares), _NONE, _FIRST) for i in ending]
    made.shares += [1.0] * bool(ending)
    check_size("constraints", len(model.rows) + len(made.rows) * len(branches))
    return made


def add_between(code: Code, model: Model, made: Between) -> None:
    """The sizes and tables of these rows."""
    code.sizes["BETWEEN"] = len(made.rows) * len(made.branches)
    if not made.rows:
        return
    rows, followed = made.rows, [model.rows[i] for i in made.followed]
    owners = [owner for owner, _ in made.owners(model)]
    code.sizes |= {
        "BRANCH_ROWS": len(rows),
        "FOLLOWED": len(followed),
        "KEPT_BETWEEN": sum(row.between for row in followed),
        "STAGE_POINTS": made.stage_points,
        "BETWEEN_POINTS": len(made.shares),
        "SAMPLE_END": int(rows[-1].point == len(made.shares) - 1),
        "SHARES_PRICES": int(any(row.between and row.soft is not None for row in followed)),
    }
    # Whether the first input has a say in a limit's value at the very start of its sample.
    opens = {row.limit for row in rows if row.at_root == _FIRST and row.point == 0}
    code.tables |= {
        "followed": np.array(made.followed),
        "followed_opens": np.array([k in opens or r.on_input for k, r in enumerate(followed)]),
        "between_share": np.array(made.shares),
        "between_owner": np.array(owners),
        "between_limit": np.array([row.limit for row in rows]),
        "between_point": np.array([row.point for row in rows]),
        "between_weight": np.array([(row.later, row.at_root) for row in rows]).ravel(),
        "between_applies": np.array([(any(r.later), any(r.at_root)) for r in rows]).ravel(),
    }
    if code.sizes["SHARES_PRICES"]:
        code.tables["price_share"] = _price_shares(model, made)


def _price_shares(model: Model, made: Between) -> Array:
    """For all rows of the solver. A violation that lasts a stage costs what it does at a node."""
    declared, own = np.ones(len(model.rows)), np.ones(len(made.rows))
    for k, i in enumerate(made.followed):
        if model.rows[i].soft is not None:
            mine = [j for j, row in enumerate(made.rows) if row.limit == k]
            widths = np.array([made.rows[j].width for j in mine])
            total = widths.sum() + widths.max()
            copies = 1 if model.rows[i].realisation is None else len(model.probabilities)
            declared[i : i + copies], own[mine] = widths.max() / total, widths / total
    return np.r_[declared, np.tile(own, len(made.branches)), 1.0]


def _is_hard(row: Row) -> bool:
    """Whether it is a hard inequality that the verifier reads after one sample."""
    spans = row.span.first <= 1 and row.span.last != 0
    return row.soft is None and not row.final and row.lower < row.upper and spans


def _along_stage(model: Model, row: Row) -> ca.SX:
    """Within a stage, the realisation and the duration are those of the stage itself."""
    expression = row.expression if row.unfixed is None else row.unfixed
    if model.timing.duration:
        return ca.substitute(expression, model.v[-1], model.v[model.ni])
    return expression


def _rows_of(model: Model, row: Row, limit: int, pieces: Pieces) -> list[BetweenRow]:
    """The inner control points of each pair's parabola, as a Bezier curve split in the middle,
    and the values at the stage's ends where those of the nodes may differ from them."""
    borders, rows = pieces.borders, []
    last = len(borders) - 3
    # Where two pairs meet, no row holds the value itself. This lever is exact for a sinusoid that
    # peaks there.
    lever = 1 / (2 + 2 * np.cos(np.clip(pieces.angle, ANGLE, _WIDEST_ANGLE)))
    for point in range(0, last + 1, 2):
        left, right = (0.25 if point == end else float(lever) for end in (0, last))
        width = borders[point + 1] - borders[point]
        early = left * (1 - _ROOT_SHIFT * (point == 0))
        rows.append(BetweenRow(limit, point, (left, 1, -left), (early, 1, -early), width))
        rows.append(BetweenRow(limit, point, (-right, 1, right), (-right, 1, right), width))

    expression, inputs = _along_stage(model, row), stack(model.inputs[: model.ni])
    stepping = ca.vertcat(stack([model.states[i] for i in model.jumping]), stack(model.parameters))

    def through_algebraics(causes: ca.SX) -> bool:
        if not model.algebraics or not causes.numel():
            return False
        tied = np.flatnonzero(tied_algebraics(model, causes))
        return bool(ca.depends_on(expression, stack([model.algebraics[i] for i in tied])))

    uncertain = stack(model.uncertain)
    if through_algebraics(inputs):
        rows.append(BetweenRow(limit, 0, _FIRST, _FIRST, rows[0].width / 2))
    elif through_algebraics(ca.vertcat(stepping, uncertain)) or (
        not row.on_input and ca.depends_on(expression, uncertain)
    ):
        rows.append(BetweenRow(limit, 0, _FIRST, _NONE, rows[0].width / 2))
    if row.on_input or ca.depends_on(expression, stepping):
        rows.append(replace(rows[last + 1], later=_LAST, at_root=_LAST, width=width / 2))
    return rows
