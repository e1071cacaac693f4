"""Lends the bundled acados_template to a plant file whose reader has none installed."""

import contextlib
import importlib.machinery
import os
import sys
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NoReturn

from forestep.gen.codegen.acados.location import acados_home
from forestep.runtime.errors import BuildError, InputError

from .acados_limits import INFINITY

_PACKAGE = "acados_template"


class _NoSolver:
    """The file may make one, but what it would tell it or get from it cannot be had."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __getattr__(self, name: str) -> NoReturn:
        raise InputError(
            f"The solver's {name}() needs acados, which is not installed. Put what runs the solver "
            'under `if __name__ == "__main__":`.'
        )


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        stand_ins = dict.fromkeys(("AcadosOcpSolver", "AcadosSimSolver"), _NoSolver)
        vars(module).update(stand_ins, ACADOS_INFTY=INFINITY)


class _Finder:
    """It is asked last, so only if no other acados_template is found."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:
        if name != _PACKAGE:
            return None
        try:
            home = acados_home()
        except BuildError:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, [str(home)])
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
            os.environ.setdefault("ACADOS_SOURCE_DIR", str(home))  # or it prints its own guess
            warnings.warn(
                "acados_template is not installed, so forestep's copy of version 0.2.2 stands in. "
                "An ocp with dims.N is read by that version's rules, and one with N_horizon alone "
                "by the current ones. If the file fails, or is for another version, install that.",
                stacklevel=2,
            )
        return spec


@contextlib.contextmanager
def acados_template_at_hand() -> Iterator[None]:
    """Within this, `import acados_template` falls back on the bundled one."""
    sys.meta_path.append(finder := _Finder())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
