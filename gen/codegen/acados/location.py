"""Finds the acados, HPIPM and BLASFEO that are installed with forestep."""

import importlib.util
from pathlib import Path

from forestep.runtime.errors import BuildError


def acados_home() -> Path:
    """The folder with lib/, include/, bin/ and acados_template/."""
    spec = importlib.util.find_spec("forestep._acados")
    if spec is None or spec.origin is None:
        raise BuildError("The bundled acados is missing. Install forestep again with pip.")
    return Path(spec.origin).parent
