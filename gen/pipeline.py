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
    """Run the offline design that `generate` would, without building anything.

    The options are those of `generate`. The result's `as_dict()` is what `forestep design --json`
    prints. Each of its `checks` has a `subject`, a `detail`, and an `outcome` that is "passed",
    "failed" or "unchecked".
    """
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
    """Design the controller, build its C code unless an equal build exists, and open it.

    An option that is not given is taken from the problem's attribute of the same name. `CC`,
    `CFLAGS`, `LDFLAGS` and CMake's environment variables reach the compiler, and a change to them
    gives a new build. A long design or build names its stages on standard error.

    Args:
        problem: The plant, its cost and its limits.
        horizon: A number of stages, `Adaptive` or `Shrinking`. The default is `Adaptive(3, 40)` if
            the plant has a steady state, a stabilising LQR and no final cost, and otherwise 40.
        robust_horizon: The number of stages that branch, "full" for all, or a list of those to
            switch between. The default is 1 if there are uncertain parameters. 0 gives the nominal
            problem, at the realisation nearest the mean.
        scenarios: With `Critical`, the tree holds only the realisations that matter for a limit. By
            default it holds all.
        terminal: A `Terminal`, or only its mode.
        estimator: `Kalman` or `MovingHorizon`. The default is `Kalman()` if anything is measured.
        backend: "hpipm", "standalone" or "acados". The default is "hpipm" where that runs, and
            otherwise "standalone".
        precision: "double", or "single", which takes the back end "standalone".
        without: The parts to leave out for a small board, of "interior", "feasible" and
            "retargeting".
        settings: The `Settings` that the controller begins with.
        out: The solver's folder. By default it is one under ./build, named by its content. A file
            in it that forestep did not write, or that was edited since, is never lost: if it is in
            the way, the call is refused. A damaged library or solver.json is renamed to end in
            .bak, and written again.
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
    """Write the solver as a C project, and return its folder.

    The other options are those of `generate`.

    Args:
        problem: The plant, its cost and its limits.
        out: The folder. A file in it that forestep did not write, or that was edited since, is
            never overwritten.
        start: The first state of the self-test's closed loop. By default it is the declared one.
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
