"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from forestep.runtime.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def integers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def depths(text: str) -> list[int | str]:
    return [part if part == "full" else int(part) for part in text.split(",")]


def estimator(text: str) -> tuple[str, int | None]:
    if not (found := re.fullmatch(r"kalman|mhe(?::(\d+))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not kalman, mhe, or mhe:N for N samples")
    return text.partition(":")[0], int(found[1]) if found[1] else None


def _group() -> _Parser:
    return _Parser(add_help=False)


def _build_flags(backend: str | None = None) -> _Parser:
    build = _group()
    flag = build.add_argument
    flag("plant", metavar="PLANT", help="a built-in name, or a file with `problem`, `mpc` or `ocp`")
    flag("--backend", choices=["hpipm", "standalone", "acados"], default=backend)
    flag("--precision", choices=["double", "single"], default="double", help="single: standalone")
    flag(
        "--without",
        type=lambda text: text.split(","),
        default=[],
        metavar="A,B,...",
        help="leave out: interior, feasible, retargeting",
    )
    flag("--robust-horizon", type=depths, metavar="R|full", help="stages that branch; 0: nominal")
    flag("--terminal", choices=["free", "hard", "soft", "extend"])
    flag("--horizon", type=int, metavar="N", help="a fixed horizon")
    flag("--radius", type=float, metavar="R", help="make the terminal region a ball of this radius")
    flag("--tail", action="store_true", help="let short plans end on the tail of a long one")
    flag("--scenarios", choices=["critical"], help="branch only on the worst for each limit")
    flag("--estimator", type=estimator, metavar="kalman|mhe[:N]", help="N: samples in the window")
    return build


def _parser() -> argparse.ArgumentParser:
    build, solver = _build_flags(), _group()
    flag = solver.add_argument
    flag("--solver", choices=["sqp", "feasible", "interior"])
    flag("--hessian", choices=["exact", "gauss-newton"])
    flag("--tolerance", type=float, help="on the scaled KKT residual")
    flag("--traditional", type=float, metavar="TOLERANCE", help="stop on a step this small")
    flag("--rps", type=float, metavar="THRESHOLD", help="stop at this degree of precision")
    flag("--max-iterations", type=int, metavar="K", help="per sample; 1 is real-time iteration")
    flag("--deadline", type=float, metavar="SECONDS", help="per sample")
    flag("--horizon-update", choices=["sensitivity", "path"])

    start, steps, plot, delay, loop = (_group() for _ in range(5))
    start.add_argument("--x0", type=numbers, metavar="A,B,...", help="the first state")
    steps.add_argument("--steps", type=int, metavar="K")
    plot.add_argument("--plot", metavar="FILE")
    flag = delay.add_argument
    flag("--delay", type=float, default=0.0, metavar="SAMPLES", help="a fixed latency")
    flag("--blocking", action="store_true", help="skip the samples within the fixed latency")
    flag("--delay-per-iteration", type=float, default=0.0, metavar="SAMPLES")
    flag(
        "--slowdown", type=float, default=0.0, metavar="FACTOR", help="delay: solve time times this"
    )
    flag("--compensate", action="store_true", help="predict the state over the delay")
    flag = loop.add_argument
    flag("--fixed", action="store_true", help="keep the longest horizon")
    flag("--noise", action="store_true", help="add the scenario's or the sensors' noise")
    flag("--seed", type=int, default=1, help="of the noise")
    flag("--advanced-step", dest="path", choices=["predictor", "corrector"])
    flag("--path-steps", type=int, metavar="K")
    flag("--csv", metavar="FILE")

    parser = _Parser(prog="forestep", description="Adaptive-horizon nonlinear MPC, generated as C.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=text, description=text, parents=parents, allow_abbrev=False
        )
        added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    command("list", "list the built-in plants")
    command("design", "show the offline design and its checks", build, plot)
    command("generate", "build the solvers", build, solver).add_argument("--out", metavar="DIR")
    command("solve", "solve once", build, solver, start)
    closed = (build, solver, start, steps, loop, delay, plot)
    command("simulate", "run the closed loop", *closed)
    command("compare", "run the closed loop with fixed and with adaptive horizon", *closed)
    flag = command(
        "precision",
        "compare stopping rules, with and without delay",
        build,
        start,
        steps,
        delay,
        plot,
    ).add_argument
    flag("--rps", dest="threshold", type=float, default=0.5)
    flag = command(
        "sweep", "run many random closed loops", build, solver, start, steps
    ).add_argument
    flag("--runs", type=int, default=20)
    flag(
        "--spread", type=float, default=0.05, help="of the starts, as a share of each state's scale"
    )
    flag("--seed", type=int, default=0)
    flag("--min-horizons", type=integers, default=[], metavar="A,B,...", help="to try, for advice")
    flag("--region-factors", type=numbers, default=[], metavar="A,B,...", help="to try, for advice")
    flag("--dask", metavar="ADDRESS|local", help="run on this Dask cluster")
    flag = command(
        "replay", "run a recorded log through estimator and controller", build, solver, plot
    ).add_argument
    flag("log", metavar="LOG", help="a CSV file with a column for each measurement and input")
    flag("--csv", metavar="FILE")
    flag("--decimal", choices=["point", "comma"], help="if the log leaves its decimal mark open")
    flag("--dates", choices=["dmy", "mdy", "ymd"], help="if it leaves the order in a date open")
    export = command("export", "write a C project for a target, or an FMU", build, solver)
    flag = export.add_mutually_exclusive_group(required=True).add_argument
    flag("--out", metavar="DIR", help="a C project")
    flag("--fmu", metavar="FILE", help="an FMI 2 co-simulation unit")
    export.add_argument(
        "--previews", metavar="A,B,...", help="parameters with an FMU input per stage"
    )
    flag = command("ros2", "run a built solver as a ROS 2 node").add_argument
    flag("folder", metavar="FOLDER", help="as `generate --out` made it")
    flag("--ros-args", nargs=argparse.REMAINDER, default=[], help="all that follows is for ROS")
    on_board = (_build_flags("standalone"), solver, start, steps)
    flag = command("footprint", "count memory and instructions on a board", *on_board).add_argument
    flag("--target", choices=["cortex-m4", "cortex-m7", "aarch64"], required=True)
    flag("--mhz", type=float, metavar="F", help="give shares of the period at this clock rate")
    flag("--noise", action="store_true", help="add the scenario's or the sensors' noise")
    flag("--out", metavar="FILE", help="keep the JSON object in this file")
    flag = command("bench", "time forestep beside other solvers", steps, plot).add_argument
    flag("plants", nargs="*", metavar="PLANT", help="by default, all built-in ones")
    flag(
        "--peers",
        default="acados,rti,fatrop,ipopt,do-mpc,do-mpc-default",
        metavar="A,B,...",
        help="default: %(default)s",
    )
    flag("--tail", action="store_true", help="let adaptive horizons end on the tail")
    flag("--precision", choices=["double", "single"], default="double", help="ours")
    flag("--repeats", type=int, default=5)
    flag("--backends", metavar="A,B,...", help="ours; by default, all that can run here")
    flag(
        "--limit",
        type=float,
        default=400.0,
        metavar="SECONDS",
        help="that a peer may solve for in one loop; default: %(default)s",
    )
    flag(
        "--tuning",
        type=float,
        default=45.0,
        metavar="SECONDS",
        help="for tuning each peer; default: %(default)s",
    )
    flag("--retune", action="store_true", help="tune on from the peers' options in ./build")
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Raises InputError for a wrong command line."""
    joined: list[str] = []
    for word in words:  # argparse would take the -4,4 of `--x0 -4,4` for a flag
        if joined and joined[-1] == "--x0" and re.match(r"-[^-]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    if "--ros-args" not in joined:
        return _parser().parse_args(joined)
    end = joined.index("--ros-args") + 1  # argparse would stop at the -- that ROS allows
    args = _parser().parse_args(joined[:end])
    args.ros_args = joined[end:]
    return args
