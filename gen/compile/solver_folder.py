"""Compiles a design into the files of a solver folder."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from forestep.runtime.errors import BuildError
from forestep.runtime.folder import MANIFEST, manifest_text, read_solver
from forestep.runtime.library import memory_needed
from forestep.runtime.machine import LIBRARY_SUFFIX, architecture, has_avx2, open_library
from forestep.runtime.manifest import Limit, Manifest, OperatingPoint, Quantity
from forestep.runtime.settings import CHOICES

from ..codegen.acados.pose import acados_sources
from ..codegen.render import Renderer
from ..codegen.structs import read_structs
from ..describe.casadi_turn import casadi_turn
from ..describe.options import Adaptive
from ..describe.symbols import Variable
from ..offline.design import Design
from . import bundled
from .hosted import build_hosted
from .publish import Content, digest, publish, write_files


def is_built(folder: Path, key: str) -> bool:
    """Whether the folder holds this build, undamaged."""
    try:
        return read_solver(folder).manifest.key == key
    except BuildError:
        return False


def build_solver(
    design: Design, key: str, say: Callable[[str], None]
) -> tuple[Renderer, dict[str, Content]]:
    """Compile in a scratch folder. Returns the files of a solver folder, the manifest last."""
    say("generating C")
    with casadi_turn():
        name, renderer = design.model.name, Renderer(design)
        files: dict[str, Content] = dict(renderer.sources())
        if design.choices.backend == "acados":
            files |= acados_sources(design, renderer.context["sizes"])
    needed = bundled.files(renderer.context["libraries"], headers=False)
    # A process cannot load two libraries from one path, so the content is part of the name.
    library = f"lib{name}-{key}{LIBRARY_SUFFIX}"
    say("compiling")
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        root = Path(scratch)
        write_files(root, files | needed)
        build_hosted(root, name, renderer.context["libraries"]).rename(root / library)
        renderer.context |= memory_needed(open_library(root / library), name)
        files |= renderer.header() | needed | {library: (root / library).read_bytes()}
    checksums = {path: digest(files[path]) for path in files if path.endswith(LIBRARY_SUFFIX)}
    manifest = _manifest(design, renderer, key, library, checksums)
    return renderer, files | {MANIFEST: manifest_text(manifest)}


def publish_solver(folder: Path, files: dict[str, Content]) -> None:
    """Generating again is the remedy for a damaged manifest or library, so those give way."""
    publish(
        folder, files, [name for name in files if name == MANIFEST or name.endswith(LIBRARY_SUFFIX)]
    )


def _manifest(
    design: Design, renderer: Renderer, key: str, library: str, checksums: dict[str, str]
) -> Manifest:
    model, choices = design.model, design.choices

    def listed(variables: tuple[Variable, ...]) -> tuple[Quantity, ...]:
        return tuple(Quantity(each.name, each.unit) for each in variables)

    def side(bound: float) -> float | None:
        return float(bound) if abs(bound) < float("inf") else None

    return Manifest(
        name=model.name,
        key=key,
        backend=choices.backend,
        precision=choices.precision,
        without=choices.without,
        library=library,
        checksums=checksums,
        machine=architecture(),
        avx2=has_avx2(),
        memory_bytes=renderer.context["memory_bytes"],
        structs=read_structs(renderer.render("solver.h"), model.name),
        choices=dict(CHOICES),
        sample_time=model.sample_time,
        time_unit=model.time_unit,
        grid=model.timing.grid,
        free_duration=bool(model.timing.duration),
        states=listed(model.measured),
        unmeasured=listed(model.states[model.nm :]),
        inputs=listed(model.inputs[: model.ni]),
        algebraics=listed(model.algebraics),
        parameters=listed(model.parameters),
        uncertain=listed(model.uncertain),
        measurements=tuple(Quantity(each.name, each.unit) for each in model.measurements),
        estimated=listed(model.drifting),
        limits=tuple(Limit(r.name, side(r.lower), side(r.upper), r.sided) for r in model.rows),
        start=tuple(design.start[model.nu : model.nu + model.nm].tolist()),
        realisations=tuple(map(tuple, model.realisations.tolist())),
        probabilities=tuple(model.probabilities.tolist()),
        axes=tuple(axis.values.tolist() for axis in model.grid.axes if model.critical),
        points=tuple(OperatingPoint(n, tuple(v.tolist())) for n, v in model.points.items()),
        uses_targets=design.uses_targets,
        adaptive=isinstance(choices.horizon, Adaptive),
        horizons=tuple(choices.horizons),
        robust_horizons=choices.robust_horizons,
        max_nodes=renderer.context["sizes"]["MAX_NODES"],
        terminal=choices.terminal.mode,
        settings=vars(choices.settings),
        design=design.as_dict(),
    )
