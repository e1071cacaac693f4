"""The files of a C project that builds alone, with an example and a self-test."""

import re
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forestep.runtime import Controller, InputError
from forestep.runtime.controller import manifest_of
from forestep.runtime.values import Array, check_finite, to_vector

from ..codegen.render import TEMPLATES, Renderer
from ..describe.casadi_turn import casadi_turn
from ..describe.symbols import column
from ..offline.design import Design
from ..offline.scaling import solve_algebraics
from . import bundled
from .publish import Content, write_files
from .solver_folder import build_solver

AGREEMENT = {"double": 1e-6, "single": 5e-3}  # relative, of the inputs on two machines
_SAMPLES = 40
_DISTURBANCE = 1e-3  # of each state's scale, in the second half of the recording
_INCLUDED_SOURCE = re.compile(r'(?m)^#include "(.*)\.c"$')


def project_files(
    design: Design, key: str, start: Any, say: Callable[[str], None]
) -> dict[str, Content]:
    """Path -> content. The solver is built here, to record its self-test from `start`."""
    x = first_state(design, start)[design.model.nu :][: design.model.nm]
    renderer, built = build_solver(design, key, say)
    say("recording the self-test")
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        write_files(Path(scratch), built)
        recording = _record(Controller.load(scratch), design, x)

    files = library_files(renderer, built)
    files |= bundled.files(renderer.context["libraries"], headers=True)
    given = {
        "recording": recording,
        "design": design,
        "tolerance": AGREEMENT[design.choices.precision],
    }
    programs = _templates("example/*", "test/*")
    files |= renderer.in_precision({n: renderer.render(f"export/{n}", **given) for n in programs})
    return files | {"README.md": renderer.render("export/README.md", **given)}


def first_state(design: Design, start: Any) -> Array:
    """The node's v at this state, with the declared starts for what it leaves out."""
    model, v = design.model, design.start.copy()
    names, x = [each.name for each in model.measured], v[model.nu :][: model.nm]
    x[:] = check_finite(
        to_vector({} if start is None else start, names, "state", x), names, "state"
    )
    return v


def library_files(renderer: Renderer, sources: Mapping[str, Content]) -> dict[str, Content]:
    """The part of an export that builds the library, from the files of a solver folder."""
    files = _as_headers(
        {
            name: text
            for name, text in sources.items()
            if name.startswith(("src/", "include/", "CMakeLists"))
            and name not in ("src/api/host.c", "src/base/thread_pool.c")
        }
    )
    units = sorted(name for name in files if name.endswith(".c"))
    for name in _templates("cmake/*.cmake.*", "sources.*"):
        files[name] = renderer.render(f"export/{name}", units=units)
    if not renderer.context["libraries"]:
        files["library.json"] = renderer.render("export/library.json")
    return files


def _templates(*patterns: str) -> list[str]:
    """The files that these templates make."""
    folder = TEMPLATES / "export"
    paths = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return [path.relative_to(folder).with_suffix("").as_posix() for path in paths]


def _as_headers(files: dict[str, Content]) -> dict[str, Content]:
    """An IDE compiles every .c file that it finds, so one that is included gets another ending."""
    renamed, included = dict(files), set()
    for unit in ("src/forestep.c", "src/estimator.c"):
        if isinstance(text := files.get(unit), str):
            included |= {f"src/{stem}" for stem in _INCLUDED_SOURCE.findall(text)}
            renamed[unit] = _INCLUDED_SOURCE.sub(r'#include "\1.inc.h"', text)
    for stem in sorted(included):
        if f"{stem}.c" in renamed:
            renamed[f"{stem}.inc.h"] = renamed.pop(f"{stem}.c")
    return renamed


class _Sensors:
    """Exact readings of the recorded states, with the delayed values that the inputs leave."""

    def __init__(self, design: Design) -> None:
        model = design.model
        self._design, self._v, self._theta = design, design.start.copy(), np.empty(0)
        self._read = model.function(column([each.expression for each in model.measurements]))

    def read(self, x: Array, point: str) -> list[float]:
        model = self._design.model
        self._theta = model.theta_values(model.points[point], model.nominal)
        self._v[model.nu :][: model.nm] = x
        with casadi_turn():
            self._v = solve_algebraics(model, self._v, self._theta)
            return list(self._read(self._v, self._theta).nonzeros())

    def follow(self, u: Array) -> None:
        self._v[: len(u)] = u
        with casadi_turn():
            self._v[self._design.model.nu :] = self._design.step(self._v, self._theta, 1).nonzeros()


def _record(controller: Controller, design: Design, x: Array) -> list[dict[str, Any]]:
    """A closed loop on the model: undisturbed at first, then at another operating point if there
    is one, with each state disturbed. The plant takes each branch in turn."""
    model, random = design.model, np.random.default_rng(0)
    controller.settings = replace(controller.settings, deadline=None)
    points, scale = list(model.points), design.scaling.scale[model.nu :][: model.nm]
    bounds = np.array([(each.lower, each.upper) for each in model.measured]).T
    samples: list[dict[str, Any]] = []
    sensors = _Sensors(design) if model.measurements else None
    for k in range(_SAMPLES):
        point = 1 if k == _SAMPLES // 2 and len(points) > 1 else -1
        if point >= 0:
            controller.set_operating_point(points[point])
        y = sensors and sensors.read(x, points[k >= _SAMPLES // 2 and len(points) > 1])
        if y:
            controller.observe(y)
        step = controller.step(None if y else x)
        if step.plan is None:
            if samples:
                break
            raise InputError(
                f"The self-test's first state cannot be solved, so give another. {step.message}"
            )
        samples.append(
            {"x": x, "u": step.u, "point": point, "horizon": step.horizon, "status": step.status}
            | {"y": y}
        )
        if sensors:
            sensors.follow(step.u)
        if step.horizon == 1 < samples[0]["horizon"] and not manifest_of(controller).adaptive:
            break  # the batch is over
        x = step.plan.x[1 + k % np.count_nonzero(step.plan.parent == 0)]
        if k >= _SAMPLES // 2:
            x = np.clip(x + _DISTURBANCE * scale * random.uniform(-1, 1, model.nm), *bounds)
    return samples
