"""The options of one build: the caller's, else the problem's, else the defaults."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from forestep.runtime import Settings
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.precision import REALS
from forestep.runtime.sizes import check_size
from forestep.runtime.values import check_count, plain

from .backends import check_installed, usable_backends
from .conflicts import conflict
from .critical import check_combinable
from .model import Model
from .options import BACKENDS, Adaptive, Ball, Collocation, Estimator, Kalman, Shrinking, Terminal
from .problem import Horizon, Problem, RobustHorizon, statement_of

OPTIONAL_PARTS = ("interior", "feasible", "retargeting")
_ACADOS_STAGE = 10_000  # bytes that acados takes for a stage of any size
_EXTEND_FACTOR = 4  # how far "extend" may lengthen a fixed horizon


@dataclass(frozen=True)
class Choices:
    """`horizon` is None until the design has shown whether it can be adaptive."""

    horizon: Horizon | None
    robust_horizons: tuple[int | str, ...]  # the first is in force at the start
    terminal: Terminal
    backend: str
    settings: Settings
    estimator: Estimator | None
    precision: str = "double"
    without: tuple[str, ...] = ()  # the parts of the runtime that are left out

    @property
    def single(self) -> bool:
        return self.precision == "single"

    @property
    def horizons(self) -> list[int]:
        """The lengths in the bank, ascending."""
        horizon = self.horizon or Adaptive()
        if isinstance(horizon, Adaptive):
            return [*range(horizon.min, horizon.max, horizon.spacing), horizon.max]
        if isinstance(horizon, Shrinking):
            return list(range(1, horizon.samples + 1))
        longest = _EXTEND_FACTOR * horizon if self.terminal.mode == "extend" else horizon
        return sorted({horizon, min(2 * horizon, longest), longest})

    @property
    def tail(self) -> bool:
        """Whether short plans may end on the tail of a long one."""
        if not isinstance(self.horizon, Adaptive):
            return False
        return not self._has_own_region if self.horizon.tail is None else self.horizon.tail

    @property
    def _has_own_region(self) -> bool:
        region = self.terminal.region
        return isinstance(region, Ball) or region.level is not None

    @property
    def shortens_by_region(self) -> bool:
        """Whether the horizon follows the papers' rule."""
        return isinstance(self.horizon, Adaptive) and not self.tail

    @property
    def checks_short_plans(self) -> bool:
        """Whether a plan that the papers' rule shortens is checked against the longest horizon.

        Where the user's own region is a constraint, each horizon poses a problem of its own.
        """
        declared = self._has_own_region and self.terminal.mode in ("hard", "soft")
        return self.shortens_by_region and not declared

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
    robust_horizon: RobustHorizon | None = None,
    terminal: Terminal | str | None = None,
    backend: str | None = None,
    settings: Settings | None = None,
    estimator: Estimator | None = None,
    precision: str | None = None,
    without: Iterable[str] | None = None,
) -> Choices:
    """Merge and check the options. Nothing costly has happened yet when this refuses them."""
    precision = "double" if precision is None else precision
    backend = _backend(backend, precision)
    merged = Terminal()
    for given in (problem.terminal, terminal):
        if given is not None:
            merged = given if isinstance(given, Terminal) else replace(merged, mode=given)
    settings = settings or problem.settings or Settings()
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a forestep.runtime.Settings; got {settings!r}.")
    if backend == "acados":
        settings.check_for_acados()
    settings = settings.in_precision(precision)

    if model.critical:
        check_combinable({r.name: r.expression for r in model.rows}, model.target, merged.region)

    robust = problem.robust_horizon if robust_horizon is None else robust_horizon
    horizon, merged = _for_a_fixed_end(model, merged, statement_of(problem).recedes)
    estimator = _estimator(model, problem.estimator if estimator is None else estimator)
    left_out = _left_out(model, settings, without or ())
    trees = _robust_horizons(model, robust)
    choices = Choices(horizon, trees, merged, backend, settings, estimator, precision, left_out)
    if backend == "acados":
        _check_for_acados(model, choices)
    _check_sizes(model, choices)
    return choices


def _backend(given: str | None, precision: str) -> str:
    check_choice("precision", precision, REALS)
    if given is None:
        return "standalone" if precision == "single" else usable_backends()[0]
    check_choice("backend", given, BACKENDS)
    if precision == "single" and given != "standalone":
        raise conflict("single", "backend", f"The {given}")
    check_installed(given)
    return given


def _left_out(model: Model, settings: Settings, given: Iterable[str]) -> tuple[str, ...]:
    parts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for part in parts:
        check_choice("part to leave out", part, OPTIONAL_PARTS)
    settings.check_for_parts(parts)
    if "retargeting" in parts and model.critical:
        raise conflict("critical", "without")
    return tuple(sorted(set(parts)))


def _estimator(model: Model, given: Estimator | None) -> Estimator | None:
    if not isinstance(given, Estimator | None):
        raise InputError(f"estimator must be Kalman() or MovingHorizon(samples); got {given!r}.")
    if given and not model.measurements:
        raise InputError("An estimator needs measurements. Declare the sensors with measure().")
    return given or (Kalman() if model.measurements else None)


def _for_a_fixed_end(
    model: Model, terminal: Terminal, recedes: bool
) -> tuple[Horizon | None, Terminal]:
    """The horizon and the terminal ingredients, for a problem that may say where its plans end."""
    timing, horizon = model.timing, model.timing.horizon
    batch, final = isinstance(horizon, Shrinking), any(row.final for row in model.rows)
    if recedes and isinstance(horizon, Adaptive) and horizon.tail:
        final = False  # they bind the long plans, as a hard terminal region does
    ends = {"duration": timing.duration, "shrinking": batch, "grid": timing.grid}
    fixed_by = next((k for k, v in (ends | {"final constraint": final}).items() if v), None)
    if fixed_by and (isinstance(horizon, Adaptive) or terminal.mode == "extend"):
        raise conflict(fixed_by, "extend" if terminal.mode == "extend" else "adaptive")
    if timing.duration and (terminal.mode != "free" or terminal.P is not None):
        raise conflict("duration", "terminal")
    if timing.duration or (batch and terminal.P is None):  # nothing comes after the plan
        terminal = replace(terminal, cost=False)
    return horizon or (Adaptive().max if fixed_by else None), terminal


def _robust_horizons(model: Model, given: RobustHorizon | None) -> tuple[int | str, ...]:
    if given is None:
        return (1 if len(model.probabilities) > 1 else 0,)
    given = given.tolist() if isinstance(given, np.ndarray) else given
    listed = given if isinstance(given, list | tuple | range) else [given]
    check_size("robust horizons", len(listed))
    listed = plain(list(listed))
    for each in listed or [None]:
        if each != "full":
            check_count(each, 'robust_horizon, unless it is "full",', least=0)
    return tuple(dict.fromkeys(int(r) if isinstance(r, Integral) else "full" for r in listed))


def _check_for_acados(model: Model, choices: Choices) -> None:
    if len(model.probabilities) > 1 and max(choices.depths) > 0:
        raise conflict("acados", "tree")
    if model.accrues and (model.algebraics or isinstance(model.integrator, Collocation)):
        raise conflict("acados", "implicit cost")


def _check_sizes(model: Model, choices: Choices) -> None:
    branches, longest, depth = len(model.probabilities), choices.horizons[-1], max(choices.depths)
    nodes = node_count(branches, depth, longest)
    try:
        check_size("nodes", nodes)
    except InputError as error:
        raise InputError(
            f"There are {branches} realisations, robust horizon {depth} and horizon {longest}. "
            f"{error}"
        ) from None
    # Roughly: a node holds three matrices of its size and one of its rows, and the integrator
    # three vectors at each stage of each substep, four nodes wide.
    per_node = 8 * (3 * model.nv + len(model.rows)) * model.nv
    copies = nodes
    if choices.backend == "acados":  # which has an instance of its own for each horizon
        per_node, copies = per_node + _ACADOS_STAGE, nodes + sum(choices.horizons)
    substeps = (model.integrator and model.integrator.substeps) or 1
    check_size("megabytes of memory", (copies * per_node + 400 * substeps * model.nv) // 10**6)
    targets = len(model.points) * branches
    check_size("numbers in the terminal ingredients", targets * 2 * model.nx * model.nv)
