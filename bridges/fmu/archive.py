"""Builds an FMU's sources and binary, and packs them."""

import io
import os
import platform
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from forestep.gen.codegen.render import Renderer
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.compile import bundled
from forestep.gen.compile.export_project import library_files
from forestep.gen.compile.hosted import build_hosted
from forestep.gen.compile.publish import Content, as_bytes, digest, write_files
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.describe.model import Model
from forestep.gen.describe.problem import Problem
from forestep.gen.describe.request import Request, describe
from forestep.gen.offline.findings import warn_of_failures
from forestep.gen.progress import Progress
from forestep.runtime.errors import InputError
from forestep.runtime.library import memory_needed
from forestep.runtime.machine import LIBRARY_SUFFIX, architecture, open_library
from forestep.study.result_files import check_result_path, write_result

from .description import model_description
from .variables import Variables, previewed_parameters, variables_of

_HERE = Path(__file__).parent
_ONE_MORE_UNIT = "target_sources(${solver} PRIVATE src/fmu.c)\n"


def export_fmu(
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    start: Any = None,
    previews: Iterable[str] = (),
    **options: Any,
) -> Path:
    """Write the controller as an FMU. The options are `generate`'s.

    start: the state that gives the FMU's inputs their start values.
    previews: the parameters that get an input for each stage.
    """
    if Path(path).suffix != ".fmu":
        raise InputError(f"An FMU's name must end in .fmu, and {path} does not. Add that ending.")
    check_result_path(path)
    request = _request(problem, options)
    model, previewed = request.model, previewed_parameters(request.model, previews)
    with Progress(model) as progress:
        design = Designer(request).design()
        variables = variables_of(design, start, previewed)
        progress.stage("generating C")
        with casadi_turn():
            renderer = Renderer(design)
            solver: dict[str, Content] = dict(renderer.sources())
        solver |= {f"src/{each.name}": each for each in sorted((_HERE / "c").glob("*.[ch]"))}
        guid = _guid([*solver.values(), repr(variables)])
        solver["src/fmu_plant.h"] = _plant_header(model, variables, guid)
        progress.stage("compiling")
        binary = _compile(renderer, solver)

    # An importer's only include path is the folder itself, so the public header joins the rest.
    sources = {
        name.partition("/")[2]: text
        for name, text in library_files(renderer, solver | renderer.header()).items()
        if name.startswith(("src/", "include/"))
    }
    units = sorted(name for name in sources if name.endswith(".c"))
    files: dict[str, Content] = {
        "modelDescription.xml": model_description(model, variables.listed, units, guid),
        f"binaries/{_platform()}/{model.name}{LIBRARY_SUFFIX}": binary,
        "documentation/licenses/license.txt": bundled.files([], headers=False)["LICENSE"],
    }
    write_result(path, _zipped(files | {f"sources/{name}": each for name, each in sources.items()}))
    warn_of_failures(model.name, design.checks)
    return Path(path).absolute()


def _request(problem: Problem, options: dict[str, Any]) -> Request:
    if (backend := options.pop("backend", None)) not in (None, "standalone"):
        raise InputError(
            f"An FMU carries all its sources, which the {backend} back end has not. Leave the "
            "back end out, or give standalone."
        )
    request = describe(problem, backend="standalone", **options)
    if request.choices.settings.deadline:
        warnings.warn(
            "An FMU runs in simulated time, so it has no deadline. Give max_iterations instead.",
            stacklevel=3,
        )
    return request


def _guid(contents: Iterable[Content]) -> str:
    """The same for the same sources, so that an export can be repeated byte for byte."""
    return f"{{{uuid.UUID(digest(''.join(map(digest, contents)))[:32])}}}"


def _plant_header(model: Model, variables: Variables, guid: str) -> str:
    settable = {each.reference: each.start for each in variables.listed if each.start is not None}
    text = (_HERE / "plant.h.j2").read_text(encoding="utf-8")
    return jinja2.Template(text, trim_blocks=True, keep_trailing_newline=True).render(
        name=model.name,
        guid=guid,
        sensors=len(model.measurements),
        drifting=len(model.drifting),
        previewed=variables.previewed,
        starts=[repr(float(start)) for _, start in sorted(settable.items())],
    )


def _platform() -> str:
    """The standard's folder for this machine's binary."""
    system = platform.system().lower()
    bits = {"x86_64": 64, "x86": 32, "i386": 32, "i686": 32}.get(architecture())
    return f"{system.replace('windows', 'win')}{bits}" if bits else f"{architecture()}-{system}"


def _compile(renderer: Renderer, files: Mapping[str, Content]) -> bytes:
    """As `generate` does, with one more unit, so that both give the same numbers."""
    name = renderer.context["name"]
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        write_files(Path(scratch), {**files, "cmake/export.cmake": _ONE_MORE_UNIT})
        library = build_hosted(Path(scratch), name, [])
        renderer.context |= memory_needed(open_library(library), name)
        return library.read_bytes()


def _zipped(files: Mapping[str, Content]) -> bytes:
    """Without dates."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, each in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if name.startswith("binaries/") else 0o100644) << 16
            archive.writestr(entry, as_bytes(each), zipfile.ZIP_DEFLATED)
    return content.getvalue()
