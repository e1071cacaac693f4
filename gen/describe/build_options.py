"""The options of one build: the caller's, else the problem's, else the defaults."""

import math
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from forestep.runtime import Settings
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.values import check_count, plain

from .model import Model
from .options import BACKENDS, Adaptive, Terminal
from .problem import Problem, RobustHorizon

MAX_NODES = 250_000
MAX_HORIZON = 5_000
_EXTEND_FACTOR = 4  # how far "extend" may lengthen a fixed horizon


@dataclass(frozen=True)
class Choices:
    """`horizon` is None until the design has shown whether it can be adaptive."""

    horizon: int | Adaptive | None
    robust_horizons: tuple[int | str, ...]  # the first is in force at the start
    terminal: Terminal
    backend: str
    settings: Settings

    @property
    def horizons(self) -> list[int]:
        """The lengths in the bank, ascending."""
        horizon = self.horizon or Adaptive()
        if isinstance(horizon, Adaptive):
            return [*range(horizon.min, horizon.max, horizon.spacing), horizon.max]
        longest = _EXTEND_FACTOR * horizon if self.terminal.mode == "extend" else horizon
        return sorted({horizon, min(2 * horizon, longest), longest})

    @property
    def depths(self) -> list[int]:
        """The robust horizons as numbers of branching stages."""
        longest = self.horizons[-1]
        return [longest if r == "full" else min(int(r), longest) for r in self.robust_horizons]


def node_count(branches: int, depth: int, horizon: int) -> int:
    """The nodes of a tree that branches `depth` times."""
    depth = min(depth, horizon)
    return sum(branches**k for k in range(depth)) + branches**depth * (horizon - depth + 1)


def choose(
    problem: Problem,
    model: Model,
    horizon: int | Adaptive | None = None,
    robust_horizon: RobustHorizon | None = None,
    terminal: Terminal | str | None = None,
    backend: str = "hpipm",
    settings: Settings | None = None,
) -> Choices:
    """Merge and check the options. Nothing costly has happened yet when this refuses them."""
    check_choice("backend", backend, BACKENDS)
    horizon = plain(problem.horizon if horizon is None else horizon)
    if not isinstance(horizon, Adaptive | None):
        check_count(horizon, "horizon, unless it is Adaptive(min, max),")
        horizon = int(horizon)
    if (horizon.max if isinstance(horizon, Adaptive) else horizon or 0) > MAX_HORIZON:
        raise InputError(f"The horizon is limited to {MAX_HORIZON:,}. Use a longer sample time.")

    merged = Terminal()
    for given in (problem.terminal, terminal):
        if given is not None:
            merged = given if isinstance(given, Terminal) else replace(merged, mode=given)
    settings = settings or problem.settings or Settings()
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a forestep.runtime.Settings; got {settings!r}.")
    if backend == "acados":
        settings.check_for_acados()

    robust = problem.robust_horizon if robust_horizon is None else robust_horizon
    choices = Choices(horizon, _robust_horizons(model, robust), merged, backend, settings)
    _check_trees(model, choices)
    return choices


def _robust_horizons(model: Model, given: RobustHorizon | None) -> tuple[int | str, ...]:
    if given is None:
        return (1 if len(model.probabilities) > 1 else 0,)
    given = given.tolist() if isinstance(given, np.ndarray) else given
    listed = list(given) if isinstance(given, list | tuple | range) else [given]
    for each in listed or [None]:
        if each != "full":
            check_count(each, 'robust_horizon, unless it is "full",', least=0)
    return tuple(dict.fromkeys(int(r) if isinstance(r, Integral) else "full" for r in listed))


def _check_trees(model: Model, choices: Choices) -> None:
    branches, longest, depth = len(model.probabilities), choices.horizons[-1], max(choices.depths)
    if choices.backend == "acados" and branches > 1 and depth > 0:
        raise InputError(
            "The acados back end cannot solve scenario trees. Use the hpipm or standalone back "
            "end, or robust horizon 0 for the nominal problem."
        )
    nodes = node_count(branches, depth, longest)
    if nodes > MAX_NODES:
        size = f"{nodes:,}" if nodes < 10**15 else f"about 1e{math.log10(nodes):.0f}"
        raise InputError(
            f"{branches} realisations with robust horizon {depth} and horizon {longest} give a "
            f"tree of {size} nodes, and the limit is {MAX_NODES:,}. Lower the robust horizon, the "
            "horizon or the number of realisations."
        )
