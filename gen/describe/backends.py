"""Which back ends this installation has."""

import importlib.util
from pathlib import Path

from forestep.runtime.errors import InputError
from forestep.runtime.machine import architecture, has_avx2

from .options import BACKENDS

WHY_NO_ACADOS = (
    "this forestep was installed without acados and HPIPM, which come with it only on Linux "
    "(x86-64 or aarch64), and unless FORESTEP_WITHOUT_ACADOS was set for the installation"
)


def find_acados() -> Path | None:
    """The folder with the bundled lib/, include/, bin/ and acados_template/, if there is one."""
    spec = importlib.util.find_spec("forestep._acados")
    return Path(spec.origin).parent if spec and spec.origin else None


def usable_backends() -> tuple[str, ...]:
    """Those that can run here. The first is the default."""
    runs = architecture() != "x86_64" or has_avx2()
    return BACKENDS if runs and find_acados() else ("standalone",)


def check_installed(backend: str) -> None:
    if backend != "standalone" and not find_acados():
        raise InputError(
            f"The {backend} back end is missing: {WHY_NO_ACADOS}. Use the standalone back end, "
            "which is the default here and takes every problem."
        )
