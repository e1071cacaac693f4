"""Finds the problem and the scenario that PLANT stands for."""

import importlib
import os
import pkgutil
import runpy
import sys
import traceback
from pathlib import Path

from forestep import plants
from forestep.gen import Problem
from forestep.runtime.errors import BuildError, InputError, unknown
from forestep.study import Scenario


def built_in() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(plants.__path__))


def load(plant: str) -> tuple[Problem, Scenario]:
    """A built-in name wins over a file of that name."""
    if plant in built_in():
        names = vars(importlib.import_module(f"forestep.plants.{plant}"))
    elif Path(plant).is_file():
        names = _run(Path(plant))
    elif plant.endswith(".py") or "/" in plant or os.sep in plant:
        raise InputError(f"There is no file {plant}. Check the path.")
    else:
        raise unknown("plant", plant, built_in())
    problem, scenario = names.get("problem"), names.get("scenario", Scenario())
    if not isinstance(problem, Problem):
        raise InputError(f"{plant} defines no `problem`. Assign your Problem to that name.")
    if not isinstance(scenario, Scenario):
        raise InputError(f"`scenario` in {plant} is not a forestep.study.Scenario. Make it one.")
    return problem, scenario


def _run(path: Path) -> dict[str, object]:
    """The user's file may import its neighbours. An error in it is reported with its line."""
    sys.path.append(str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="plant")
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        kind = "" if isinstance(error, InputError | BuildError) else f"{type(error).__name__}: "
        raise InputError(
            f"{path}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from error
