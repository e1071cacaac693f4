"""From a Problem to a running controller."""

import functools
import json
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from forestep.runtime import Controller, Settings
from forestep.runtime.errors import BuildError, InputError
from forestep.runtime.folder import FORMAT, MANIFEST, read_manifest
from forestep.runtime.library import check_cpu, has_avx2, memory_needed
from forestep.runtime.values import Array

from .codegen.acados.pose import acados_sources
from .codegen.plant_data import target_fields
from .codegen.render import Renderer
from .compile import bundled, toolchain
from .compile.cache import build_key
from .compile.publish import Content, check_destination, digest, publish, write_files
from .describe.assembly import build_model
from .describe.build_options import Choices, choose
from .describe.model import Model
from .describe.options import Adaptive, Terminal
from .describe.problem import Problem, RobustHorizon
from .describe.symbols import Variable
from .offline.design import Design
from .offline.findings import Check, warn_of_failures
from .offline.targets import Point


class Designer:
    """Gives a generated controller, and the studies of it, access to its design."""

    def __init__(self, design: Callable[[], Design]) -> None:
        self.design = design
        self._point = functools.lru_cache(maxsize=64)(
            lambda values: design().point(np.array(values))
        )

    def point(self, parameters: Array) -> Point:
        """The ingredients for these parameters, declared or not."""
        for point in self.design().points.values():
            if np.array_equal(point.parameters, parameters):
                return point
        return self._point(tuple(parameters))

    def __call__(self, parameters: Array) -> list[dict[str, Any]]:
        """The C targets for these parameters."""
        point = self.point(parameters)
        if refusal := self.design().refusal(point):
            raise InputError(f"The parameters {parameters.tolist()} were not set. {refusal}")
        return target_fields(self.design(), point)


def generate(
    problem: Problem,
    *,
    horizon: int | Adaptive | None = None,
    robust_horizon: RobustHorizon | None = None,
    terminal: Terminal | str | None = None,
    backend: str = "hpipm",
    settings: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Controller:
    """Design, generate and build the solvers, unless an equal build exists, and open them.

    horizon: a number, or Adaptive(min, max). By default adaptive, if the plant allows it.
    robust_horizon: the stages that branch, "full", or a list to switch between; 0 is nominal.
    terminal: a Terminal, or only its mode.
    backend: "hpipm", "standalone" or "acados".
    out: the solver's folder; by default one under ./build, named by its content.

    What is not given is taken from the problem's attribute of the same name.
    """
    model, choices, key = plan_build(problem, horizon, robust_horizon, terminal, backend, settings)
    translator = problem._statement.translator
    folder = Path("build", f"{model.name}-{key}") if out is None else Path(out)
    # A cached solver needs the design only if its setpoint moves.
    design = functools.cache(lambda: Design(model, choices, translator))

    if not _is_built(folder, key):
        check_destination(folder)
        publish(folder, build_solver(design(), key)[1], keep_edits=False)
    controller = Controller.load(folder)
    if controller._manifest["key"] != key:
        raise BuildError(f"Another build replaced {folder} just now. Give each its own folder.")
    controller._designer = Designer(design)
    warn_of_failures(
        model.name, [Check(**each) for each in controller._manifest["design"]["checks"]]
    )
    return controller


def plan_build(problem: Problem, *options: Any) -> tuple[Model, Choices, str]:
    """Check what is cheap to check, with the options of `choose`. Also gives the build's key."""
    model = build_model(problem)
    choices = choose(problem, model, *options)
    check_cpu(platform.machine(), needs_avx2=choices.backend != "standalone")
    return model, choices, build_key(model, choices, problem._statement.translator)


def _is_built(folder: Path, key: str) -> bool:
    try:
        return bool(read_manifest(folder)["key"] == key)
    except BuildError:
        return False


def build_solver(design: Design, key: str) -> tuple[Renderer, dict[str, Content]]:
    """Compile in a scratch folder. Returns the files of a solver folder, the manifest last."""
    name, renderer = design.model.name, Renderer(design)
    files: dict[str, Content] = dict(renderer.sources())
    if design.choices.backend == "acados":
        files |= acados_sources(design, renderer.context["sizes"])
    needed = bundled.files(renderer.context["libraries"], headers=False)
    # A process cannot load two libraries from one path, so the content is part of the name.
    library = f"lib{name}-{key}.so"
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        root = Path(scratch)
        write_files(root, files | needed)
        (root / "third_party").mkdir(exist_ok=True)
        (root / "third_party/include").symlink_to(bundled.home() / "include")
        toolchain.build(root, root / "binary", {"FORESTEP_HOSTED": "ON"})
        (root / "binary" / f"lib{name}_solver.so").rename(root / library)
        renderer.context |= memory_needed(root / library, name)
        files |= renderer.header() | needed | {library: (root / library).read_bytes()}
    manifest = _manifest(design, renderer) | {"key": key, "library": library}
    manifest["checksums"] = {path: digest(files[path]) for path in files if path.endswith(".so")}
    manifest["checksum"] = digest(json.dumps(manifest, sort_keys=True))
    return renderer, files | {MANIFEST: json.dumps(manifest)}


def _manifest(design: Design, renderer: Renderer) -> dict[str, Any]:
    model, choices = design.model, design.choices

    def listed(variables: tuple[Variable, ...]) -> list[dict[str, str]]:
        return [{"name": each.name, "unit": each.unit} for each in variables]

    def side(bound: float) -> float | None:
        return float(bound) if abs(bound) < float("inf") else None

    return {
        "format": FORMAT,
        "name": model.name,
        "backend": choices.backend,
        "machine": platform.machine(),
        "avx2": has_avx2(),
        "memory_bytes": renderer.context["memory_bytes"],
        "sample_time": model.sample_time,
        "time_unit": model.time_unit,
        "states": listed(model.states),
        "inputs": listed(model.inputs),
        "algebraics": listed(model.algebraics),
        "parameters": listed(model.parameters),
        "uncertain": listed(model.uncertain),
        "node_states": model.nx,
        "limits": [
            {"name": r.name, "min": side(r.lower), "max": side(r.upper)} for r in model.rows
        ],
        "start": design.start[model.nu : model.nu + model.nd].tolist(),
        "realisations": model.realisations.tolist(),
        "probabilities": model.probabilities.tolist(),
        "points": [{"name": name, "parameters": v.tolist()} for name, v in model.points.items()],
        "uses_targets": design.uses_targets,
        "adaptive": isinstance(choices.horizon, Adaptive),
        "horizons": choices.horizons,
        "robust_horizons": list(choices.robust_horizons),
        "max_nodes": renderer.context["sizes"]["MAX_NODES"],
        "terminal": choices.terminal.mode,
        "settings": vars(choices.settings),
        "design": design.as_dict(),
    }


def design(
    problem: Problem,
    *,
    horizon: int | Adaptive | None = None,
    robust_horizon: RobustHorizon | None = None,
    terminal: Terminal | str | None = None,
) -> Design:
    """Run the offline design that `generate` would, without building anything."""
    model = build_model(problem)
    choices = choose(problem, model, horizon, robust_horizon, terminal)
    return Design(model, choices, problem._statement.translator)
