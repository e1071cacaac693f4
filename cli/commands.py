"""Each command calls the library, and returns its JSON data, its text, and whether all solved."""

import ast
import contextlib
import copy
import dataclasses
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from forestep import gen, plants, study
from forestep.gen.describe.backends import usable_backends
from forestep.runtime import Controller, Settings
from forestep.runtime.controller import manifest_of
from forestep.runtime.errors import InputError
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import to_vector
from forestep.study import precision as stopping
from forestep.study import tables
from forestep.study.advice import noise_warning
from forestep.study.result_files import check_result_path
from forestep.study.sensors import noise_deviations
from forestep.study.sweeps import dask_executor, describe_sweep

from .loading import built_in, load

Outcome = tuple[dict[str, Any], str, bool]


def _setup(args: Namespace) -> tuple[gen.Problem, study.Scenario, dict[str, Any]]:
    """The plant, its scenario and the options for generate, with the flags applied."""
    problem, scenario = load(args.plant, args.command, getattr(args, "steps", None))
    given = {name: value for name, value in vars(args).items() if value is not None}
    changes = {
        field: given[flag] for field, flag in (("start", "x0"), ("steps", "steps")) if flag in given
    }
    terminal = problem.terminal or "free"
    terminal = terminal if isinstance(terminal, gen.Terminal) else gen.Terminal(terminal)
    terminal = replace(terminal, mode=args.terminal or terminal.mode)
    if args.radius is not None:
        terminal = replace(terminal, region=gen.Ball(args.radius))
    chosen = {
        f.name: given[f.name]
        for f in dataclasses.fields(Settings)
        if f.name in given and f.name != "delay"
    }
    options = {"horizon": _horizon(args, problem), "robust_horizon": args.robust_horizon}
    options |= {
        "terminal": terminal,
        "scenarios": (problem.scenarios or gen.Critical()) if args.scenarios else None,
        "estimator": _estimator(args, problem),
        "backend": args.backend,
        "precision": args.precision,
        "without": args.without,
        "settings": replace(problem.settings or Settings(), **chosen),
    }
    return problem, replace(scenario, **changes), options


def _horizon(args: Namespace, problem: gen.Problem) -> int | gen.Adaptive | None:
    if not args.tail:
        return args.horizon
    bank = gen.Adaptive() if problem.horizon is None else problem.horizon
    if isinstance(bank, int) and not args.horizon:
        bank = gen.Adaptive(min(gen.Adaptive().min, bank), bank)
    if not isinstance(bank, gen.Adaptive) or (args.horizon and args.command != "compare"):
        raise InputError(
            "--tail belongs to an adaptive horizon, and this one is not. Leave it out."
        )
    return replace(bank, tail=True)


def _estimator(args: Namespace, problem: gen.Problem) -> gen.Kalman | gen.MovingHorizon | None:
    """The plant's own first estimate, spread and gate are kept, and its window if none is given."""
    if args.estimator is None:
        return None
    (kind, samples), own = args.estimator, problem.estimator
    kept = dict(vars(own)) if isinstance(own, gen.Kalman | gen.MovingHorizon) else {}
    if kind == "kalman":
        kept.pop("samples", None)
        return gen.Kalman(**kept)
    return gen.MovingHorizon(**kept | ({} if samples is None else {"samples": samples}))


def _controller(args: Namespace) -> tuple[Controller, study.Scenario]:
    """Settings and a horizon that the plant's own bank holds need no build of their own."""
    problem, scenario, options = _setup(args)
    if args.command in ("compare", "precision"):  # which always plot
        args.plot = args.plot or f"{problem.name}-{args.command}.png"
        _check_outputs(args.plot)
    settings, bank = options.pop("settings"), problem.horizon
    in_bank = isinstance(bank, gen.Adaptive) and args.horizon in range(
        bank.min, bank.max + 1, bank.spacing
    )
    if in_bank and not args.tail:
        options["horizon"] = None
    controller = gen.generate(problem, **options)
    controller.settings = settings
    if in_bank:
        controller.set_horizon(args.horizon)
    return controller, scenario


def _delay(args: Namespace) -> study.Delay:
    return study.Delay(
        samples=args.delay,
        per_iteration=args.delay_per_iteration,
        slowdown=args.slowdown,
        blocking=args.blocking,
        compensate=args.compensate,
    )


def _loop(args: Namespace, controller: Controller, scenario: study.Scenario) -> study.Run:
    if args.path_steps and not args.path:
        raise InputError("--path-steps belongs to --advanced-step. Give that too.")
    options = {"noise": args.noise, "seed": args.seed, "advanced_step": bool(args.path)}
    return study.simulate(controller, scenario, delay=_delay(args), **options)


def _went_well(run: study.Run) -> bool:
    return not (run.failures or run.estimate_failures or run.diverged)


def _check_outputs(plot: str | None, *others: str | Path | None) -> None:
    """Before the work, so that none is lost."""
    for path in (plot, *others):
        if path is not None:
            check_result_path(path)
    if plot is not None:
        from forestep.study.plots import check_plot_path

        check_plot_path(plot)


def list_(args: Namespace) -> Outcome:
    rows = []
    for name in built_in():
        source = Path(plants.__file__).with_name(f"{name}.py").read_text(encoding="utf-8")
        rows.append(
            {"name": name, "about": (ast.get_docstring(ast.parse(source)) or "").split("\n")[0]}
        )
    return {"plants": rows}, "\n".join(f"{row['name']:<17}{row['about']}" for row in rows), True


def design(args: Namespace) -> Outcome:
    _check_outputs(args.plot)
    problem, scenario, options = _setup(args)
    made = gen.design(
        problem,
        **{
            key: each
            for key, each in options.items()
            if key not in ("backend", "without", "settings")
        },
    )
    data = made.as_dict()
    noise = None if "estimator" in data else noise_deviations(scenario.noise, data["states"])
    if warning := noise_warning(made, noise):
        data["checks"].append({"subject": "noise", "outcome": "failed", "detail": warning})
    if args.plot:
        from forestep.study.plots import plot_error_bound

        plot_error_bound(made, args.plot)
    return data, tables.describe_design(data), True


def generate(args: Namespace) -> Outcome:
    problem, _, options = _setup(args)
    controller = gen.generate(problem, out=args.out, **options)
    manifest = manifest_of(controller)
    data = {key: getattr(manifest, key) for key in ("name", "backend", "horizons", "memory_bytes")}
    return data | {"folder": str(controller.folder)}, f"The solver is in {controller.folder}", True


def solve(args: Namespace) -> Outcome:
    controller, scenario = _controller(args)
    given = {} if scenario.start is None else scenario.start
    start = to_vector(given, controller.states, "state", manifest_of(controller).start)
    step = controller.step(start)
    data = {"status": step.status, "u0": step.u.tolist(), "objective": step.objective}
    data |= {
        key: getattr(step, key)
        for key in ("iterations", "horizon", "seconds", "fallbacks", "message")
    }
    text = (
        f"{step.message}\n{tables.named(controller.inputs, step.u)}\n"
        f"objective {step.objective:.10g}, horizon {step.horizon}, "
        f"{step.iterations} iterations, {1e3 * step.seconds:.3g} ms"
    )
    return data, text, step.status in WITH_PLAN


def simulate(args: Namespace) -> Outcome:
    _check_outputs(args.plot, args.csv)
    controller, scenario = _controller(args)
    if args.fixed and not args.horizon and manifest_of(controller).adaptive:
        controller.set_horizon(manifest_of(controller).horizons[-1])
    run = _loop(args, controller, scenario)
    if args.csv:
        run.write_csv(args.csv)
    if args.plot:
        run.plot(args.plot)
    return (
        run.as_dict(),
        tables.describe_runs({args.plant: run}),
        _went_well(run),
    )


def _with_ending(path: str | None, ending: str) -> Path | None:
    if path is None or Path(path).is_dir():  # which the check refuses
        return None if path is None else Path(path)
    return Path(path).with_stem(f"{Path(path).stem}-{ending}")


def compare(args: Namespace) -> Outcome:
    from forestep.study.plots import plot_runs

    csv = {name: _with_ending(args.csv, name) for name in ("fixed", "adaptive")}
    _check_outputs(None, *csv.values())
    controller, scenario = _controller(args)
    plot = args.plot
    if not manifest_of(controller).adaptive or args.fixed:
        raise InputError("The horizon is fixed, so there is nothing to compare. Use simulate.")
    runs = {}
    for name, horizon in (
        ("fixed", args.horizon or manifest_of(controller).horizons[-1]),
        ("adaptive", None),
    ):
        controller.set_horizon(horizon)
        runs[name] = _loop(args, controller, scenario)
        if path := csv[name]:
            runs[name].write_csv(path)
    plot_runs(runs, plot)
    data = {name: run.as_dict() for name, run in runs.items()} | {"plot": plot}
    solved = all(map(_went_well, runs.values()))
    return data, f"{tables.describe_runs(runs)}\nThe plot is in {plot}", solved


def precision(args: Namespace) -> Outcome:
    controller, scenario = _controller(args)
    plot, delay = args.plot, _delay(args)
    data = stopping.precision_study(
        controller, scenario, args.threshold, None if delay == study.Delay() else delay
    )
    stopping.plot_precision(data, plot)
    solved = not any(rule["failures"] for rule in data["rules"])
    return (
        data | {"plot": plot},
        f"{stopping.describe_precision(data)}\nThe plot is in {plot}",
        solved,
    )


def sweep(args: Namespace) -> Outcome:
    problem, scenario, options = _setup(args)
    options |= {
        key: getattr(args, key)
        for key in ("runs", "spread", "seed", "min_horizons", "region_factors")
    }
    with dask_executor(args.dask) if args.dask else contextlib.nullcontext() as executor:
        data = study.sweep(problem, scenario, executor=executor, **options)
    return data, describe_sweep(data), not any(each["failures"] for each in data["variants"])


def replay(args: Namespace) -> Outcome:
    from forestep.study.replay import replay_log
    from forestep.study.replay_report import describe_replay, plot_replay

    for path in filter(None, (args.plot, args.csv)):
        if Path(path).resolve() == Path(args.log).resolve():
            raise InputError(f"{path} is the log itself. Choose another name for the result.")
    _check_outputs(args.plot, args.csv)
    if not Path(args.log).exists():
        raise InputError(f"There is no file {args.log}. Check the path.")
    decimal = {"point": ".", "comma": ","}.get(args.decimal)
    result = replay_log(_controller(args)[0], args.log, decimal=decimal, dates=args.dates)
    if args.csv:
        result.write_csv(args.csv)
    if args.plot:
        plot_replay(result, args.plot)
    solved = not (result.failures or result.estimate_failures)
    return result.as_dict(), describe_replay(result), solved


def export(args: Namespace) -> Outcome:
    problem, scenario, options = _setup(args)
    if args.fmu is not None:
        return _export_fmu(args, problem, scenario, options)
    if args.previews is not None:
        raise InputError("--previews belongs to --fmu. In C, every parameter can have a preview.")
    folder = gen.export(problem, args.out, start=scenario.start, **options)
    return {"folder": str(folder)}, f"The C project is in {folder}; see its README.md", True


def _export_fmu(
    args: Namespace, problem: gen.Problem, scenario: study.Scenario, options: dict[str, Any]
) -> Outcome:
    from forestep.bridges.fmu.archive import export_fmu
    from forestep.study.logs.units import seconds_in

    previews = (
        scenario.previews if args.previews is None else filter(None, args.previews.split(","))
    )
    path = export_fmu(problem, args.fmu, start=scenario.start, previews=previews, **options)
    text = f"The FMU is {path}. It samples every {problem.sample_time:g} {problem.time_unit}."
    if (seconds := seconds_in(str(problem.time_unit))) not in (None, 1.0):
        text += (
            " If your simulator counts seconds, set the FMU's parameter sample_time to "
            f"{(seconds or 1) * problem.sample_time:.12g}."
        )
    return {"fmu": str(path)}, text, True


def ros2(args: Namespace) -> Outcome:
    controller = Controller.load(args.folder)
    try:
        from forestep.bridges.ros2.node import run_node
    except ImportError as error:
        raise InputError(
            f"ROS 2 cannot be imported ({error}). Source its setup file, for the same version of "
            "Python, or install forestep's `ros2` extra."
        ) from None
    statuses = run_node(controller, args.ros_args)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    return {"statuses": statuses}, f"The node has stopped. Samples: {counts or 'none'}.", True


def footprint(args: Namespace) -> Outcome:
    from forestep.study.footprint import measure, report

    _check_outputs(None, args.out)
    problem, scenario, options = _setup(args)
    data = measure.measure_footprint(
        problem, scenario, args.target, args.mhz, args.noise, **options
    )
    if args.out:
        report.write_footprint(data, args.out)
    return data, report.describe_footprint(data), report.went_well(data)


def bench(args: Namespace) -> Outcome:
    from forestep.study.bench import race, suite

    _check_outputs(args.plot)
    chosen = [
        (*load(name, "bench", args.steps), name in built_in()) for name in args.plants or built_in()
    ]
    for i, (problem, scenario, ours) in enumerate(chosen):
        if args.tail and isinstance(problem.horizon, gen.Adaptive):
            chosen[i] = (twin := copy.copy(problem), scenario, ours)
            twin.horizon = replace(problem.horizon, tail=True)
    backends = ("standalone",) if args.precision == "single" else usable_backends()
    rules = race.Rules(
        peers=[name for name in args.peers.split(",") if name],
        precision=args.precision,
        backends=backends if args.backends is None else args.backends.split(","),
        repeats=args.repeats,
        limit=args.limit,
        tuning=args.tuning,
        retune=args.retune,
    )
    data = suite.run_benchmark(chosen, rules, args.steps, lambda text: print(text, file=sys.stderr))
    if args.plot:
        suite.plot_benchmark(data, args.plot)
    rows = [row for case in data["cases"] for row in case["rows"] if row["ours"]]
    solved = not any(row["failures"] for row in rows if not row["solver"].endswith("advanced step"))
    return data, suite.describe_benchmark(data), solved
