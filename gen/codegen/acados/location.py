"""Finds the acados, HPIPM and BLASFEO that are installed with forestep."""

from pathlib import Path

from forestep.runtime.errors import BuildError

from ...describe.backends import WHY_NO_ACADOS, find_acados


def acados_home() -> Path:
    """The folder with lib/, include/, bin/ and acados_template/."""
    if home := find_acados():
        return home
    raise BuildError(f"acados is missing: {WHY_NO_ACADOS}.")
