"""The plants under plants/, with their starts and reference objectives from starts.json."""

import json
import runpy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from forestep.gen import Problem, generate
from forestep.runtime import Controller

FOLDER = Path(__file__).resolve().parent
_STARTS = json.loads((FOLDER / "starts.json").read_text(encoding="utf-8"))["plants"]
NAMES = tuple(_STARTS)


@dataclass(frozen=True)
class Case:
    """One plant, and the states from which it is solved with no plan to start from."""

    problem: Problem
    parameters: dict[str, Any]  # where the first sample's differ from the declared ones
    states: list[list[float]]
    objectives: list[float]

    def controller(self, backend: str) -> Controller:
        """forestep with all its defaults."""
        controller = generate(self.problem, backend=backend)
        if self.parameters:
            controller.set_parameters(self.parameters)
        return controller


def load(name: str) -> Case:
    plant, starts = runpy.run_path(str(FOLDER / "plants" / f"{name}.py")), _STARTS[name]
    return Case(
        plant["problem"],
        plant["scenario"].changes.get(0, {}),
        [start["x"] for start in starts],
        [start["objective"] for start in starts],
    )
