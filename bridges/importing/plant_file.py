"""The problem and the scenario of a plant file that defines `mpc` or `ocp`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from forestep.gen import Adaptive, Problem
from forestep.runtime.errors import InputError
from forestep.study import Scenario

from .acados import read_acados
from .dompc import DoMpcReader
from .dompc_checks import is_dompc
from .draft import base_of, steps_for


def source_in(names: Mapping[str, Any], file: str) -> Any:
    """The controller that the file defines, or None."""
    given = {key: names[key] for key in ("mpc", "ocp") if key in names}
    found = {id(each): each for each in given.values() if is_dompc(each) or _is_acados(each)}
    if len(found) > 1:
        raise InputError(f"{file} defines both `mpc` and `ocp`. Rename the one that is not meant.")
    if given and not found:
        key, other = given.popitem()
        raise InputError(
            f"`{key}` in {file} is of type {type(other).__name__}. Assign a do_mpc.controller.MPC "
            "to `mpc`, or an AcadosOcp to `ocp`."
        )
    return next(iter(found.values()), None)


def _is_acados(source: Any) -> bool:
    return any(base_of(source, n) for n in ("AcadosOcp", "AcadosMultiphaseOcp"))


def imported(
    source: Any, name: str, scenario: Scenario | None, steps: int | None, command: str
) -> tuple[Problem, Scenario]:
    """`scenario` is the file's own, and `steps` overrides its length."""
    steps = steps or (scenario.steps if scenario else None)
    if is_dompc(source):
        reader = DoMpcReader(source, steps, name, rewind=True, between=command != "bench")
        problem = reader.problem
        scenario = reader.complete(replace(scenario or Scenario(), steps=steps or reader.steps))
        if reader.left_between:
            warnings.warn(
                "The other solvers cannot be given bounds between the samples, so all are timed as "
                "with cons_check_colloc_points=False.",
                stacklevel=2,
            )
    else:
        problem = read_acados(source)
        samples = sum(problem.grid) if problem.grid else cast(int, problem.horizon)
        scenario = replace(scenario or Scenario(), steps=steps or steps_for(samples))
    if command in ("compare", "bench") and isinstance(problem.horizon, int):
        problem.horizon = Adaptive(min(Adaptive().min, problem.horizon), problem.horizon, tail=True)
    return problem, scenario
