"""Runs acados_template on the ocp.json in the working directory. Started by runner.py.

It has a process of its own because acados_template reads environment variables, changes
directory and prints.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np


def main(home: Path) -> None:
    os.environ["ACADOS_SOURCE_DIR"] = str(home)
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(home / "acados_template")
    sys.path.append(str(home))
    from acados_template import AcadosOcp, acados_ocp_solver

    def render(
        template: str, name: str, folder: str, data: str, template_glob: None = None
    ) -> None:
        """In place of the original, which goes through an unquoted shell line."""
        if template.endswith(".h") or template == "acados_solver.in.c":
            if "sim_solver" in template:
                return
            Path(folder).mkdir(parents=True, exist_ok=True)
            command = [str(home / "bin/t_renderer"), "*.*", template, data, f"{folder}/{name}"]
            subprocess.run(command, cwd=home / "acados_template/c_templates_tera", check=True)

    acados_ocp_solver.render_template = render
    given = json.loads(Path("ocp.json").read_bytes())
    function = ca.Function.deserialize(given["function"])
    ocp = AcadosOcp()
    symbols = [ca.SX.sym(name, function.numel_in(name)) for name in function.name_in()]
    parts = [*symbols, *function.call(symbols)]
    for name, value in zip(function.name_in() + function.name_out(), parts, strict=True):
        setattr(ocp.model, name, value)
    for path, value in given["fields"].items():
        group, _, name = path.rpartition(".")
        setattr(
            getattr(ocp, group) if group else ocp,
            name,
            np.array(value) if type(value) is list else value,
        )
    ocp.code_export_directory = "code"
    acados_ocp_solver.AcadosOcpSolver.generate(ocp)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
