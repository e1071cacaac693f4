"""What all peers share: the scaled problem as CasADi expressions, and a controller's manners."""

import hashlib
import re
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from forestep.gen import Shrinking
from forestep.gen.codegen.functions import general_rows
from forestep.gen.codegen.plant_data import target_fields
from forestep.gen.compile.publish import write_files
from forestep.gen.compile.toolchain import find_compiler
from forestep.gen.offline.integration import step_function
from forestep.gen.offline.scaling import make_consistent
from forestep.runtime import BuildError, Controller, Settings
from forestep.runtime.controller import manifest_of
from forestep.runtime.values import Array

from ..course import Phase
from ..plant import designer_of

TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-10)  # a peer gets the loosest at which it gives our closed loop
_MOST_CALLS = 100


class CannotPose(Exception):
    """This peer, or the way it is connected here, has no form for the problem."""


@dataclass(frozen=True, eq=False)
class PeerStep:
    """The part of a Step that a closed loop reads."""

    u: Array
    status: str
    horizon: int
    iterations: int
    seconds: float
    objective: float = np.nan
    plan: None = None
    fallbacks: tuple[str, ...] = ()
    reason: str = ""
    message: str = "The peer did not converge."


class Peer:
    """A solver at a fixed horizon. Peers get our scaling and our starting point.

    `OPTIONS` lists what the benchmark tries, the first of each by default.
    """

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {}

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        self.manifest, self.settings = manifest_of(controller), Settings()
        self._designer = designer_of(controller)
        self.design = design = self._designer.design()
        self.model, self.scaling = model, scaling = design.model, design.scaling
        timing, special = model.timing, any(r.quadratic or not r.throughout for r in model.rows)
        if special or timing.grid or isinstance(timing.horizon, Shrinking):
            raise CannotPose(
                "it is not connected for final constraints, quadratic prices, a grid, a duration, "
                "moves or a batch"
            )
        if model.critical:
            raise CannotPose("it does not choose critical scenarios")
        if model.accrues or model.jumping or model.unmeasured:
            raise CannotPose(
                "it is not connected for integrate(), delayed(), or next() beside ode() or "
                "algebraic variables"
            )
        self.horizon, self.depth = horizon, depth if len(model.probabilities) > 1 else 0
        self.chosen = {name: values[0] for name, values in self.OPTIONS.items()}
        self.x, self.u = model.v[model.nu :], model.v[: model.nu]

        nx = model.nx
        target, gradient = ca.SX.sym("xf", nx), ca.SX.sym("gradient", nx)
        weight, shape = ca.SX.sym("P", nx, nx), ca.SX.sym("shape", nx, nx)
        dx = scaling.scale[model.nu :] * (self.x - target)
        self.cost = scaling.scaled(model, model.cost + model.regularisation) / scaling.cost
        self.final, self.region = scaling.scaled(model, model.final), ca.SX(0, 1)
        self._leaf_symbols = {"x": target}
        if design.has_terminal_cost:
            self.final += ca.dot(gradient, dx) + ca.bilin(weight, dx)
            self._leaf_symbols |= {"gradient": gradient, "P": ca.vec(weight)}
        if design.choices.terminal.mode in ("hard", "soft"):
            self.region = ca.bilin(shape, dx)
            self._leaf_symbols["region"] = ca.vec(shape)
        self.final /= scaling.cost
        self.data = ca.vertcat(model.theta, *self._leaf_symbols.values())
        self.rows = general_rows(model, scaling)
        self.general = [row for row in model.rows if row.variable is None]
        limits = np.array([(row.lower, row.upper) for row in model.rows]).T
        offsets = [
            0.0 if row.variable is None else scaling.offset[row.variable] for row in model.rows
        ]
        self.row_limits = (limits - offsets) / scaling.rows
        self.bounds = np.array(
            [
                self.scaled(side)
                for side in np.array([(v.lower, v.upper) for v in model.variables]).T
            ]
        )
        self.bounds[:, model.nv - len(model.remembered) :] = [[-np.inf], [np.inf]]
        self.reset()

    def scaled(self, v: Array) -> Array:
        return (v - self.scaling.offset) / self.scaling.scale

    def next_state(self) -> ca.Function:
        """(scaled v, theta) -> the next scaled node state."""
        model, scaling = self.model, self.scaling
        v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
        unit = step_function(model, scaling, self.design.integrator)
        after = unit(scaling.offset + scaling.scale * v, theta, 1)
        return ca.Function(
            "next", [v, theta], [(after - scaling.offset[model.nu :]) / scaling.scale[model.nu :]]
        )

    def needs_plain_limits(self) -> None:
        """For peers that are connected with hard bounds and no more."""
        if self.general or any(row.soft for row in self.model.rows) or self.model.algebraics:
            raise CannotPose("it is connected for ODEs with hard bounds only")

    def target(self, realisation: int) -> Array:
        """The scaled steady v."""
        fields = self.phase.targets[realisation]
        return self.scaled(np.r_[fields["u"], fields["x"]])

    def data_values(self, stage: int, realisation: int) -> Array:
        """Numbers for `data`."""
        fields, table, v = (
            self.phase.targets[realisation],
            self.phase.table,
            self.target(realisation),
        )
        parameters = table[min(stage, len(table) - 1)]
        theta = self.model.theta_values(
            parameters, realisation, v, fields.get("weights"), stage > 0
        )
        known = fields | {"x": v[self.model.nu :]}
        leaf = [
            np.ravel(known.get(key, np.zeros(s.numel()))) for key, s in self._leaf_symbols.items()
        ]
        return np.concatenate([theta, *leaf])

    def configure(self, chosen: Mapping[str, Any]) -> None:
        self.chosen = dict(chosen)

    def enter(self, phase: Phase) -> None:
        self.phase, self.cold, self.stale = phase, True, True

    def look_ahead(self, phase: Phase) -> None:
        """A preview has moved on, which leaves the warm start."""
        if self.manifest.uses_targets:
            point = self._designer.point(phase.table[-1])
            phase = replace(
                phase,
                targets=target_fields(self.design, point) if point.targets else self.phase.targets,
            )
        self.phase, self.stale = phase, True

    def reset(self) -> None:
        self.previous, self.cold = self.design.start[: self.model.nu], True

    def step(self, x: Array) -> PeerStep:
        """Solve for the measured state."""
        model, v = self.model, self.design.start.copy()
        v[model.nu : model.nu + model.nd] = x
        v[model.nv - len(model.remembered) :] = self.previous[list(model.remembered)]
        v = make_consistent(model, v, model.theta_values(self.phase.table[0], model.nominal))
        u, solved, iterations, seconds, objective = self.solve(self.scaled(v)[model.nu :])
        u = np.clip(np.nan_to_num(u), *self.bounds[:, : model.nu])
        self.previous = self.scaling.offset[: model.nu] + self.scaling.scale[: model.nu] * u
        self.cold, self.stale = not solved, False
        status = "solved" if solved else "failed"
        return PeerStep(
            self.previous, status, self.horizon, iterations, seconds, objective * self.scaling.cost
        )

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        """The scaled first input, success, iterations, seconds, and the scaled objective."""
        raise NotImplementedError


def compile_library(
    files: Mapping[str, str], flags: Sequence[str] = (), link: Sequence[str] = ()
) -> Path:
    """A shared library of the .c files, tuned for this CPU. Objects are kept under ./build."""
    cache = Path("build", "peers").absolute()
    cache.mkdir(parents=True, exist_ok=True)

    def make(text: str, suffix: str, arguments: list[str]) -> Path:
        path = cache / (hashlib.sha256(text.encode()).hexdigest()[:20] + suffix)
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                write_files(Path(folder), files)
                command = [
                    *find_compiler(),
                    "-O2",
                    "-march=native",
                    "-fno-math-errno",
                    "-fPIC",
                    "-w",
                ]
                done = subprocess.run(
                    [*command, *arguments, "-o", "made"], cwd=folder, capture_output=True, text=True
                )
                if done.returncode:
                    raise BuildError(f"A peer could not be compiled:\n{done.stderr[-2000:]}")
                Path(folder, "made").replace(path)
        return path

    headers = "".join(text for name, text in files.items() if not name.endswith(".c"))
    objects = [
        str(make(text + headers * ('#include "' in text), ".o", ["-I.", *flags, "-c", name]))
        for name, text in files.items()
        if name.endswith(".c")
    ]
    return make(repr([objects, link]), ".so", ["-shared", *objects, *link, "-lm"])


def compile_derivatives(solver: ca.Function) -> str:
    """The functions that a CasADi NLP solver calls, as a library to give nlpsol instead."""
    generator = ca.CodeGenerator("nlp")
    generator.add(solver.oracle())
    for name in solver.get_function():
        generator.add(solver.get_function(name))
    # A function with this many calls only passes blocks of numbers to the model's functions, which
    # stay optimised. Optimising it too takes the compiler from minutes to hours.
    parts = re.split(r"(?m)^(?=static int casadi_f\d+\(.*\{$)", generator.dump())
    plain = '__attribute__((optimize("O0"))) '
    text = "".join(plain * (part.count("if (casadi_f") > _MOST_CALLS) + part for part in parts)
    return str(compile_library({"nlp.c": text}))
