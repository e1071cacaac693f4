"""What the first stage hands on: a checked model with the options of its build."""

from dataclasses import dataclass
from typing import Any

from .build_model import build_model
from .build_options import Choices, choose
from .casadi_turn import casadi_turn
from .critical import Critical
from .model import Model
from .problem import Horizon, Problem, statement_of
from .symbols import Translator


@dataclass(frozen=True, eq=False)
class Request:
    """`translator` is for the expressions among the options."""

    model: Model
    choices: Choices
    translator: Translator


@casadi_turn()
def describe(
    problem: Problem,
    horizon: Horizon | None = None,
    scenarios: Critical | None = None,
    *options: Any,
    **named: Any,
) -> Request:
    """Check all that is cheap to check. The options are those of `choose`."""
    model = build_model(problem, horizon, scenarios)
    return Request(
        model, choose(problem, model, *options, **named), statement_of(problem).translator
    )
