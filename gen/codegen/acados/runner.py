"""Has the bundled acados_template write the C of a solver, out of the user's sight."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.errors import BuildError

from .location import acados_home


def run_template(
    symbols: Mapping[str, ca.SX], expressions: Mapping[str, ca.SX], fields: Mapping[str, Any]
) -> dict[str, str]:
    """Path -> text of the generated sources.

    Symbols and expressions are named as in AcadosModel, and fields by their path in AcadosOcp.
    Empty ones are left at their defaults.
    """
    home = acados_home()
    if not os.access(home / "bin/t_renderer", os.X_OK):
        raise BuildError("acados's template renderer is missing. Install forestep again with pip.")
    used = {name: value for name, value in expressions.items() if value.numel()}
    function = ca.Function("ocp", [*symbols.values()], [*used.values()], [*symbols], [*used])
    plain = {name: np.asarray(value).tolist() for name, value in fields.items() if np.size(value)}
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        root = Path(scratch)
        (root / "ocp.json").write_text(
            json.dumps({"function": function.serialize(), "fields": plain})
        )
        (root / "elsewhere").touch()  # stands for the source of generic functions
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name("worker.py"), home],
            cwd=root,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            raise BuildError(
                "acados_template could not generate this problem. Use the hpipm back end. Its "
                f"last words:\n{done.stderr[-2000:]}"
            )
        return {
            path.relative_to(root / "code").as_posix(): path.read_text(encoding="utf-8")
            for path in sorted((root / "code").rglob("*.[ch]"))
        }
