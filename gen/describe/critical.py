"""Critical scenarios: a tree with a few branches, whose realisations the runtime chooses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import check_count, make_plain, to_array

from .conflicts import conflict
from .declarations import Statement
from .options import Ball, LevelSet
from .realisations import Grid

_SPARE = 2  # branches beside one for each limit: the nominal one, and one that is free
_FEWEST, _MOST = 8, 32  # by default; fewer stand poorly for the cost, and more are seldom needed


@dataclass(frozen=True)
class Critical:
    """A tree of the nominal realisation and those that are worst for a limit, not of all.

    Args:
        kept: The number of branches. By default it is two more than there are limits, but from 8 to
            32. A grid of no more realisations is kept whole.
        checked: Up to this many realisations, every one is simulated over the whole plan before an
            input is returned. In a larger grid, a search looks for the worst.
    """

    kept: int | None = None
    checked: int = 100_000

    def __post_init__(self) -> None:
        make_plain(self)
        if self.kept is not None:
            check_count(self.kept, "Critical.kept", least=2, size="realisations")
        check_count(self.checked, "Critical.checked", least=0)


def first_kept(told: Statement, grid: Grid, scenarios: Any) -> tuple[int, ...]:
    """The realisations that the tree starts with: all of them, if it has the room."""
    if not isinstance(scenarios, Critical | None):
        raise InputError(
            f"scenarios must be Critical(), or None for all realisations; got {scenarios!r}."
        )
    if scenarios is None:
        check_size("realisations", grid.count)
        return tuple(range(grid.count))
    check_size("realisations to choose from", grid.count)
    limited = [*told.variables["state"], *told.variables["algebraic"]]
    limits = [(each.lower, each.upper) for each in limited]
    limits += [(each.lower, each.upper) for each in told.constraints if not each.steady_only]
    size = scenarios.kept or int(np.clip(np.isfinite(limits).sum() + _SPARE, _FEWEST, _MOST))
    return tuple(range(grid.count)) if grid.count <= size else grid.sample(size)


def check_combinable(limits: Mapping[str, ca.SX], target: ca.SX, region: Ball | LevelSet) -> None:
    """Refuse what needs a design for each realisation of the grid."""
    for name, expression in limits.items():
        if ca.depends_on(expression, target):
            raise conflict("critical", "steady", f"The constraint {name!r}")
    for what in ("radius", "M", "q", "level"):
        given = getattr(region, what, None)
        for each in given.values() if isinstance(given, Mapping) else [given]:
            if each is not None and to_array(each, what).size > 1:
                raise conflict("critical", "region", what)
