"""do-mpc, with compiled derivatives and a warm-started IPOPT. It needs the `peers` extra."""

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.runtime import Controller
from forestep.runtime.values import Array

from .base import STARTS, CannotPose, Peer
from .blocks import unrolled
from .compiled import compile_functions
from .nlp import IPOPT_CHOICES, ipopt_options

_MOST_SCENARIOS = 1000


class DoMpc(Peer):
    """Timed around make_step, which is how do-mpc is used.

    At the last node it has bounds alone, and so no terminal region; a row counts only if the closed
    loop agrees all the same. With collocation, its own z and previous input take the place of ours.
    """

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        **IPOPT_CHOICES,
        "start": STARTS[::-1],
        "restart": (False, True),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = ({"start": "held"}, {})

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        super().__init__(controller, horizon, depth)
        if any(row.quadratic or not row.throughout for row in self.model.rows):
            raise CannotPose("do-mpc has no final constraints, quadratic prices or held inputs")
        if self.depth and np.ptp(self.model.probabilities) > 1e-12:
            raise CannotPose("do-mpc weighs all scenarios alike")
        if len(self.model.probabilities) ** self.depth > _MOST_SCENARIOS:
            raise CannotPose("it holds every scenario at every stage, which takes too long here")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about its own optional extras
                import do_mpc
        except ImportError:
            raise CannotPose("it is not installed; it comes with the `peers` extra") from None
        self._do_mpc = do_mpc
        count = len(self.model.probabilities)
        self._realisations = list(range(count)) if self.depth else [self.model.nominal]
        # The data begin with those that go by stage; the rest go by realisation.
        self._by_stage = len(self.model.parameters) + 1
        self._built: dict[Any, tuple[Any, dict[str, ca.Function]]] = {}
        self._solvers: dict[bool, ca.Function] = {}

    @property
    def _sizes(self) -> tuple[int, int]:
        """Of do-mpc's x and z."""
        if isinstance(self.method, Collocation):
            return self.model.nd, len(self.model.algebraics)
        return self.model.nx, 0

    def _their_model(self) -> Any:
        model, (nx, nz), implicit = self.model, self._sizes, isinstance(self.method, Collocation)
        theirs = self._do_mpc.model.Model(
            "continuous" if implicit else "discrete", "MX" if self.OPTIONS else "SX"
        )
        u = theirs.set_variable("_u", "u", (model.nu, 1))
        x = theirs.set_variable("_x", "x", (nx, 1))
        z = theirs.set_variable("_z", "z", (nz, 1)) if nz else ca.DM(0, 1)
        data = ca.vertcat(
            theirs.set_variable("_tvp", "staged", (self._by_stage, 1)),
            theirs.set_variable("_p", "data", (self.data.numel() - self._by_stage, 1)),
        )
        dynamics = model.function(self.scaling.rate(model)) if implicit else self.next_state()
        dynamics = unrolled(dynamics) if self.OPTIONS else dynamics.expand()
        v = ca.vertcat(u, x, z, ca.DM(model.nx - nx - nz, 1))
        rates = dynamics(v, data[: model.theta.numel()])
        theirs.set_rhs("x", rates[:nx])
        if nz:
            theirs.set_alg("equations", rates[nx:])
        theirs.setup()
        return theirs

    def _set_up(self) -> Any:
        model, method, theirs = self.model, self.method, self._their_model()
        mpc, (nx, nz) = self._do_mpc.controller.MPC(theirs), self._sizes
        settings = mpc.settings
        settings.n_horizon, settings.n_robust, settings.t_step = self.horizon, self.depth, 1.0
        settings.store_lagr_multiplier = False
        settings.supress_ipopt_output()
        if isinstance(method, Collocation):
            settings.collocation_type, settings.collocation_deg = method.scheme, method.points
            settings.collocation_ni, settings.cons_check_colloc_points = method.substeps, False
        x, u, own = theirs.x["x"], theirs.u["u"], nx + nz < model.nx
        remembered = ca.Function("remembered", [self.u], [self.remembered_inputs()])
        rest = [theirs.z["z"]] if nz else []
        rest += [remembered(mpc.u_prev["u"])] if own else []
        data = ca.vertcat(theirs.tvp["staged"], theirs.p["data"])

        def theirs_of(expression: ca.SX, unseen: ca.SX) -> Any:
            if ca.depends_on(expression, unseen):
                raise CannotPose("there do-mpc sees no algebraic variable or previous input")
            parts = [  # do-mpc refuses a term that is so much as given what it must not read
                part if ca.depends_on(expression, symbols) else ca.DM(part.numel(), 1)
                for part, symbols in zip([u, x, *rest], self._parts(), strict=True)
            ]
            function = ca.Function("part", [model.v, self.data], [expression])
            return function(ca.vertcat(*parts), data)

        stage, final = theirs_of(self.cost, self.x[:0, 0]), theirs_of(self.final, self.x[nx:, 0])
        mpc.set_objective(lterm=ca.DM(0) if own else stage, mterm=final)
        mpc.set_rterm(**({"rterm": stage} if own else {"u": 0}))
        for name, value, price in self._rows():
            mpc.set_nl_cons(name, theirs_of(value, self.x[nx + nz :, 0]), 0.0, price > 0, price)
        hard = np.array([each.soft is None for each in model.variables])
        for side, bounds, none in zip(("lower", "upper"), self.bounds, (-1, 1), strict=True):
            parts = np.split(np.where(hard, bounds, none * np.inf), np.cumsum([model.nu, nx, nz]))
            for name, part in zip("uxz"[: 2 + bool(nz)], parts, strict=False):
                mpc.bounds[side, f"_{name}", name] = part
            ends = [each.span.last is None for each in model.variables[model.nu :][:nx]]
            mpc.terminal_bounds[side, "x"] = np.where(ends, parts[1], none * np.inf)
        scenarios, stages = mpc.get_p_template(len(self._realisations)), mpc.get_tvp_template()
        mpc.set_p_fun(lambda now: scenarios)
        mpc.set_tvp_fun(lambda now: stages)
        mpc.setup()
        return mpc

    def _parts(self) -> list[ca.SX]:
        """A node's v, split into do-mpc's u, x, z and previous input."""
        nx, nz = self._sizes
        parts = ca.vertsplit(self.x, [0, nx, nx + nz, self.model.nx])
        return [part for part in (self.u, *parts) if part.numel()]

    def _rows(self) -> list[tuple[str, ca.SX, float]]:
        """Values that must not be positive. do-mpc adds up the scenarios' slacks, where we average,
        and would hold the measured state to the limits too."""
        rows, scenarios = [], len(self._realisations) ** self.depth
        for i, limit in enumerate(each for each in self.limits if not each.hard_bound):
            if limit.realisation not in (None, *self._realisations):
                continue
            sides = {"low": (limit.lower, -1), "high": (limit.upper, 1)}
            for side, (end, sign) in sides.items():
                if np.isfinite(end):
                    value = sign * (limit.expression - end)
                    if 0 not in limit.stages:
                        value = ca.fmin(self.model.stage, 1) * (value + 1) - 1
                    rows.append((f"{side}{i}", value, float(limit.linear / scenarios)))
        return rows

    def configure(self, chosen: Mapping[str, Any]) -> None:
        super().configure(chosen)
        self._solvers = {}

    def prepare(self) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            for cold in (True, False):
                self._ready(cold)

    def _ready(self, cold: bool) -> Any:
        """The controller, with the solver for such a sample."""
        if self.method not in self._built:
            mpc, compiled = self._set_up(), {}
            if self.OPTIONS:
                names = [name for name in mpc.S.get_function() if name != "nlp_grad"]
                path = str(compile_functions(map(mpc.S.get_function, names)))
                compiled = {name: ca.external(name, path) for name in names}
            self._built[self.method] = mpc, compiled
        mpc, compiled = self._built[self.method]
        if compiled:
            if cold not in self._solvers:
                options = ipopt_options(self.chosen, cold)
                options |= {"cache": compiled, "no_nlp_grad": True}
                self._solvers[cold] = ca.nlpsol("peer", "ipopt", mpc.nlp, options)
            mpc.S = self._solvers[cold]
        return mpc

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # NumPy on CasADi's
            mpc, nu, (nx, nz) = self._ready(self.cold), self.model.nu, self._sizes
            if self.cold or self.stale:
                scenarios, stages = mpc.p_fun(0), mpc.tvp_fun(0)
                for k, r in enumerate(self._realisations):
                    scenarios["_p", k, "data"] = self.data_values(0, r)[self._by_stage :]
                stages.master = ca.DM(self.data_table(0)[:, : self._by_stage].ravel())
            if self.cold:
                mpc.reset_history()
                v = self.cold_point(root, self.model.nominal)
                mpc.u0, mpc.x0, z = np.split(v[: nu + nx + nz], [nu, nu + nx])
                if nz:
                    mpc.z0 = z
                mpc.set_initial_guess()
                mpc.flags["initial_run"] = False  # or it would start from the last multipliers
            mpc.u0 = (self.previous - self.scaling.offset[:nu]) / self.scaling.scale[:nu]
            started = time.perf_counter()
            u = mpc.make_step(root[:nx])
            seconds = time.perf_counter() - started
        stats = mpc.solver_stats
        return u.ravel(), stats["success"], stats["iter_count"], seconds, np.nan


class DoMpcAsItComes(DoMpc):
    """With its default options and interpreted derivatives, as most of its users run it."""

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {}
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = ()
