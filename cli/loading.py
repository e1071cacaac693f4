"""Finds the problem and the scenario that PLANT stands for."""

import importlib
import os
import pkgutil
import runpy
import sys
import traceback
from pathlib import Path

from forestep import plants
from forestep.bridges.importing.plant_file import imported, source_in
from forestep.bridges.importing.stand_in import acados_template_at_hand
from forestep.gen import Problem
from forestep.runtime.errors import BuildError, InputError, unknown
from forestep.study import Scenario


def built_in() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(plants.__path__))


def load(plant: str, command: str = "", steps: int | None = None) -> tuple[Problem, Scenario]:
    """A built-in name wins over a file of that name, and `problem` over `mpc` and `ocp`.

    What is made of those two depends on the command, and on the steps that it was given.
    """
    if plant in built_in():
        names = vars(importlib.import_module(f"forestep.plants.{plant}"))
    elif Path(plant).is_file():
        names = _run(Path(plant))
    elif plant.endswith(".py") or "/" in plant or os.sep in plant:
        raise InputError(f"There is no file {plant}. Check the path.")
    else:
        raise unknown("plant", plant, built_in())
    problem, scenario = names.get("problem"), names.get("scenario")
    if not isinstance(problem, Problem):
        if (source := source_in(names, plant)) is None:
            raise InputError(
                f"{plant} defines no `problem`. Assign your Problem to that name, a do-mpc "
                "controller to `mpc`, or an AcadosOcp to `ocp`."
            )
        # Such a file was not written for forestep, so its `scenario` may be anything.
        own = scenario if isinstance(scenario, Scenario) else None
        return imported(source, Path(plant).stem, own, steps, command)
    if not isinstance(scenario := names.get("scenario", Scenario()), Scenario):
        raise InputError(f"`scenario` in {plant} is not a forestep.study.Scenario. Make it one.")
    return problem, scenario


def _run(path: Path) -> dict[str, object]:
    """The user's file may import its neighbours. An error in it is reported with its line."""
    sys.path.append(str(path.resolve().parent))
    try:
        with acados_template_at_hand():
            return runpy.run_path(str(path), run_name="plant")
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        kind = "" if isinstance(error, InputError | BuildError) else f"{type(error).__name__}: "
        raise InputError(
            f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from error
