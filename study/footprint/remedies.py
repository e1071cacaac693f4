"""The options that would make a solver smaller, each with the sources that it would give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from forestep.gen import Adaptive, Critical, Kalman, MovingHorizon, Problem
from forestep.gen.codegen.render import Renderer
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.describe.request import describe
from forestep.gen.offline.design import Design
from forestep.runtime.errors import InputError
from forestep.runtime.precision import SINGLE_TOLERANCE

_DEPTHS = (2, 1, 0)  # the robust horizons that are common in practice
_FEWEST_CRITICAL = 8  # the branches that Critical() keeps at least


@dataclass(frozen=True)
class Remedy:
    change: str
    option: str  # as the user gives it
    sources: dict[str, str]


def remedies(problem: Problem, options: dict[str, Any], made: Design) -> list[Remedy]:
    """Those that this problem accepts. Each is designed, since the integrator may change too."""
    found = []
    for change, option, changed in _candidates(made):
        given: Any = options | {"horizon": made.choices.horizon} | changed
        try:
            other = Designer(describe(problem, **given)).design()
            with casadi_turn():
                found.append(Remedy(change, option, Renderer(other).sources()))
        except InputError:
            continue
    return found


def _candidates(made: Design) -> Iterator[tuple[str, str, dict[str, Any]]]:
    choices, branches = made.choices, len(made.model.probabilities)
    horizon, deepest = choices.horizon, max(choices.depths) if branches > 1 else 0
    if not choices.single:
        settings = replace(choices.settings, tolerance=SINGLE_TOLERANCE)
        single = {"precision": "single", "settings": settings}
        yield "Single precision", "--precision single", single
    if isinstance(horizon, Adaptive) and (half := horizon.max // 2) > horizon.min:
        kept = f", spacing={horizon.spacing}" * (horizon.spacing != 1)
        kept += f", tail={horizon.tail}" * (horizon.tail is not None)
        shorter = {"horizon": replace(horizon, max=half)}
        yield "Half the longest horizon", f"horizon=Adaptive({horizon.min}, {half}{kept})", shorter
    if isinstance(horizon, Adaptive) and choices.tail:
        yield "A fixed horizon", f"--horizon {horizon.max}", {"horizon": horizon.max}
    if isinstance(horizon, int) and (half := horizon // 2):
        yield "Half the horizon", f"--horizon {half}", {"horizon": half}
    if made.moves_targets and "retargeting" not in choices.without:
        fewer = [*choices.without, "retargeting"]
        yield "Targets at declared points only", f"--without {','.join(fewer)}", {"without": fewer}
    if choices.terminal.mode == "extend":
        free = {"terminal": replace(choices.terminal, mode="free")}
        yield "No extension of the horizon", "--terminal free", free
    for depth in _DEPTHS:
        if depth < deepest:
            change = "Fewer stages that branch" if depth else "The nominal problem"
            yield change, f"--robust-horizon {depth}", {"robust_horizon": depth}
    if deepest and branches > _FEWEST_CRITICAL and not made.model.critical:
        yield "Critical scenarios only", "--scenarios critical", {"scenarios": Critical()}
    if isinstance(choices.estimator, MovingHorizon):
        shared = {key: each for key, each in vars(choices.estimator).items() if key != "samples"}
        yield "A Kalman filter", "--estimator kalman", {"estimator": Kalman(**shared)}
