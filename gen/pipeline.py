"""The three public ways through the stages: describe, offline, codegen, compile."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forestep.runtime import BuildError, Controller, Settings
from forestep.runtime.controller import session_of

from .codegen.retargeting import Designer
from .compile.cache import build_key
from .compile.export_project import project_files
from .compile.publish import check_destination, publish
from .compile.solver_folder import build_solver, is_built, publish_solver
from .describe.critical import Critical
from .describe.options import Estimator, Terminal
from .describe.problem import Horizon, Problem, RobustHorizon, statement_of
from .describe.request import describe
from .offline.design import Design
from .offline.findings import Check, warn_of_failures
from .progress import Progress


def design(
    problem: Problem,
    *,
    horizon: Horizon | None = None,
    robust_horizon: RobustHorizon | None = None,
    scenarios: Critical | None = None,
    terminal: Terminal | str | None = None,
    estimator: Estimator | None = None,
    precision: str = "double",
) -> Design:
    """Run the offline design that `generate` would, without building anything."""
    request = describe(
        problem, horizon, scenarios, robust_horizon, terminal, None, None, estimator, precision
    )
    with Progress(request.model):
        made = Designer(request).design()
    subjects = ("period", "estimator", "precision")
    warn_of_failures(made.model.name, [each for each in made.checks if each.subject in subjects])
    return made


def generate(
    problem: Problem,
    *,
    horizon: Horizon | None = None,
    robust_horizon: RobustHorizon | None = None,
    scenarios: Critical | None = None,
    terminal: Terminal | str | None = None,
    estimator: Estimator | None = None,
    backend: str | None = None,
    precision: str = "double",
    without: Sequence[str] = (),
    settings: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Controller:
    """Design, generate and build the solvers, unless an equal build exists, and open them.

    horizon: a number, Adaptive(min, max) or Shrinking(samples). By default adaptive, if the
        plant allows it.
    robust_horizon: the stages that branch, "full", or a list to switch between; 0 is nominal.
    scenarios: Critical() keeps only the realisations that threaten a limit in the tree.
    terminal: a Terminal, or only its mode.
    estimator: Kalman() or MovingHorizon(samples). By default Kalman(), if anything is measured.
    backend: "hpipm", "standalone" or "acados". By default the first that serves.
    precision: "double", or "single" for a processor that has nothing else. That takes standalone.
    without: what to leave out for a small board, of "interior", "feasible" and "retargeting".
    out: the solver's folder; by default one under ./build, named by its content.

    What is not given is taken from the problem's attribute of the same name.
    """
    request = describe(
        problem,
        horizon,
        scenarios,
        robust_horizon,
        terminal,
        backend,
        settings,
        estimator,
        precision,
        without,
    )
    name, key, designer = request.model.name, build_key(request), Designer(request)
    folder = Path("build", f"{name}-{key}") if out is None else Path(out)
    if not is_built(folder, key):
        check_destination(folder)
        with Progress(request.model) as progress:
            publish_solver(folder, build_solver(designer.design(), key, progress.stage)[1])
    controller = Controller.load(folder)
    session = session_of(controller)
    if session.manifest.key != key:
        raise BuildError(f"Another build replaced {folder} just now. Give each its own folder.")
    session.designer = designer
    if preview := statement_of(problem).preview:
        controller.set_parameters(preview)
    warn_of_failures(name, [Check(**each) for each in session.manifest.design["checks"]])
    return controller


def export(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    horizon: Horizon | None = None,
    robust_horizon: RobustHorizon | None = None,
    scenarios: Critical | None = None,
    terminal: Terminal | str | None = None,
    estimator: Estimator | None = None,
    backend: str | None = None,
    precision: str = "double",
    without: Sequence[str] = (),
    settings: Settings | None = None,
    start: Any = None,
) -> Path:
    """Write the solver's sources to `out`, and return that folder. The options are `generate`'s.

    start: the first state of the self-test's closed loop; by default the declared starts.

    A file in `out` that forestep did not write, or that was edited since, is never overwritten.
    """
    request = describe(
        problem,
        horizon,
        scenarios,
        robust_horizon,
        terminal,
        backend,
        settings,
        estimator,
        precision,
        without,
    )
    key, folder = build_key(request), Path(out)
    check_destination(folder)
    with Progress(request.model) as progress:
        made = Designer(request).design()
        publish(folder, project_files(made, key, start, progress.stage))
    warn_of_failures(made.model.name, made.checks)
    return folder.absolute()
