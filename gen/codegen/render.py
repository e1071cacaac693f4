"""Fills the templates, and lays out the sources of a solver."""

import hashlib
import re
import textwrap
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from forestep import runtime
from forestep.runtime.machine import architecture
from forestep.runtime.reasons import REASONS
from forestep.runtime.statuses import STATUSES

from ..offline.design import Design
from . import emit
from .estimator_data import estimator_code
from .plant_data import bank, build_code, target_fields
from .precision import with_single_constants

RUNTIME = Path(runtime.__file__).parent / "c"
TEMPLATES = Path(__file__).parent / "templates"
LIBRARIES = {
    "standalone": [],
    "hpipm": ["hpipm", "blasfeo"],
    "acados": ["acados", "hpipm", "blasfeo", "qpOASES_e"],
}


def _literal(value: Any) -> str:
    return str(int(value)) if isinstance(value, Integral | np.bool_) else emit.literal(float(value))


def _array(values: Any) -> str:
    text = ", ".join(map(_literal, np.ravel(values))) or "0"
    return "{" + "\n    ".join(textwrap.wrap(text, 92, break_on_hyphens=False)) + "}"


def _comment(text: str) -> str:
    """Text that cannot end a C comment or its line, or form a trigraph."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def _markdown(text: str) -> str:
    """Text that stays text in a table's cell."""
    return re.sub(r"[\\`*_|<>\[\]$&]", r"\\\g<0>", " ".join(text.split()))


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(TEMPLATES),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_ENVIRONMENT.filters |= {
    "literal": _literal,
    "array": _array,
    "comment": _comment,
    "markdown": _markdown,
}


def _constants(kind: str, entries: Iterable[tuple[str, str]]) -> list[tuple[str, int, str]]:
    """(constant, index, note) for each name. Case is kept, since T and t may both occur."""
    constants: dict[str, tuple[str, int, str]] = {}
    seen: set[str] = set()
    for index, (name, note) in enumerate(entries):
        if name not in seen:
            seen.add(name)
            constant = kind + "_" + re.sub(r"\W+", "_", name.rstrip("])"))
            while constant in constants:  # "x[0]" beside "x_0"
                constant += "_"
            constants[constant] = (constant, index, note)
    return list(constants.values())


def _identity(files: dict[str, str]) -> str:
    """What tells a saved state of these sources from another's."""
    digest = hashlib.sha256("".join(files.values()).encode()).hexdigest()
    return f"#define FS_IDENTITY_LOW 0x{digest[:8]}u\n#define FS_IDENTITY_HIGH 0x{digest[8:16]}u\n"


class Renderer:
    """The generated text of one design."""

    def __init__(self, design: Design) -> None:
        model, choices, code = design.model, design.choices, build_code(design)
        groups = zip(
            "XUZP",
            (model.measured, model.inputs[: model.ni], model.algebraics, model.parameters),
            strict=True,
        )
        x, u, z, p = (_constants(kind, ((v.name, v.unit) for v in each)) for kind, each in groups)
        self.context: dict[str, Any] = {
            "name": model.name,
            "prefix": model.name,
            "model": model,
            "backend": choices.backend,
            "single": choices.single,
            "real": "float" if choices.single else "double",
            "libraries": LIBRARIES[choices.backend],
            "horizons": choices.horizons,
            "bank": bank(design),
            "targets": [
                t for point in design.points.values() for t in target_fields(design, point)
            ],
            # A deadline needs a clock, which the solver has only after init.
            "settings": choices.settings.as_numbers() | {"deadline": 0},
            "indices": [
                ("States", x),
                ("Inputs", u),
                ("Algebraic variables", z),
                ("Parameters", p),
                ("Measurements", _constants("Y", ((m.name, m.unit) for m in model.measurements))),
                (
                    "Drifting parameters, in an estimate",
                    _constants("D", ((v.name, v.unit) for v in model.drifting)),
                ),
                (
                    "Limits, for set_limit",
                    _constants("LIMIT", ((r.name, "") for r in model.rows if not r.held_from)),
                ),
                (
                    "Operating points, for select_point",
                    _constants("POINT", ((n, "") for n in model.points)),
                ),
                (
                    "Trees by robust horizon, for select_tree",
                    _constants("TREE", ((str(r), "") for r in choices.robust_horizons)),
                ),
            ],
            "advice": {name: " ".join(parts).strip() for name, parts in STATUSES.items()},
            "reasons": REASONS,
            "machine": architecture(),
            "memory_bytes": 0,  # these two are known once the library is built
            "scalar_memory_bytes": 0,
            "sizes": code.sizes,
            "tables": code.tables,
            "functions": code.functions,
            "estimator": design.estimation and estimator_code(design, design.estimation),
        }

    def render(self, template: str, **more: Any) -> str:
        return _ENVIRONMENT.get_template(f"{template}.j2").render(self.context | more)

    def header(self) -> dict[str, str]:
        return self.in_precision(
            {f"include/{self.context['name']}_solver.h": self.render("solver.h")}
        )

    def in_precision(self, files: dict[str, str]) -> dict[str, str]:
        if not self.context["single"]:
            return files
        return {path: with_single_constants(text) for path, text in files.items()}

    def sources(self) -> dict[str, str]:
        """Path -> text, for a CMake project that builds the solver."""
        backend = self.context["backend"]
        unused = {"hpipm", "acados", "explicit", "implicit"} - {backend}
        unused -= {"implicit" if self.context["sizes"]["IMPLICIT"] else "explicit"}
        if not self.context["sizes"]["RETARGET"]:
            unused.add("target")
        if not self.context["estimator"]:
            unused |= {"estimate", "estimator", "observe"}
        if not self.context["sizes"]["CRITICAL"]:
            unused |= {"coverage", "critical", "grid", "left_out", "probe", "shares", "worst_case"}
        if not self.context["sizes"]["BETWEEN"]:
            unused.add("between")
        if not self.context["sizes"]["TAIL"]:
            unused.add("tail")
        files = {
            f"src/{path.relative_to(RUNTIME).as_posix()}": path.read_text(encoding="utf-8")
            for path in sorted(RUNTIME.rglob("*.[ch]"))
            if not {path.stem, path.parent.name} & unused
        }
        if code := self.context["estimator"]:
            files["src/estimator_sizes.h"] = self.render("sizes.h", **vars(code))
            files["src/estimator_model.h"] = self.render("estimator_model.h", **vars(code))
        files |= {f"src/{name}": self.render(name) for name in ("sizes.h", "tables.h", "model.h")}
        files["src/sizes.h"] += _identity(files)
        project = {"CMakeLists.txt": self.render("CMakeLists.txt")}
        return self.in_precision(files) | self.header() | project
