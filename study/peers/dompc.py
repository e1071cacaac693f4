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

from .base import CannotPose, Peer, compile_derivatives
from .nlp import IPOPT_CHOICES, ipopt_options

_MOST_SCENARIOS = 1000


class DoMpc(Peer):
    """Timed around make_step, which is how do-mpc is used.

    It has no terminal region; a row counts only if the closed loop agrees all the same.
    """

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = IPOPT_CHOICES

    def __init__(self, controller: Controller, horizon: int, depth: int) -> None:
        super().__init__(controller, horizon, depth)
        self.needs_plain_limits()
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # it calls NumPy on CasADi values
            self._mpc = self._set_up(do_mpc)
        self._solvers = dict.fromkeys((False, True), self._mpc.S)
        if self.OPTIONS:
            self._library = compile_derivatives(self._mpc.S)
            self.configure(self.chosen)

    def _set_up(self, do_mpc: Any) -> Any:
        model, method = self.model, self.design.integrator
        implicit = isinstance(method, Collocation)
        if implicit and model.remembered:
            raise CannotPose("input changes are connected for explicit integrators only")
        theirs = do_mpc.model.Model(
            "continuous" if implicit else "discrete", "MX" if self.OPTIONS else "SX"
        )
        x = theirs.set_variable("_x", "x", (model.nx, 1))
        u = theirs.set_variable("_u", "u", (model.nu, 1))
        # The data begin with those that go by stage; the rest go by realisation.
        self._by_stage = len(model.parameters) + 1
        data = ca.vertcat(
            theirs.set_variable("_tvp", "staged", (self._by_stage, 1)),
            theirs.set_variable("_p", "data", (self.data.numel() - self._by_stage, 1)),
        )
        dynamics = model.function(self.scaling.rate(model)) if implicit else self.next_state()
        if not self.OPTIONS or dynamics.expand().n_instructions() < 2000:
            dynamics = dynamics.expand()
        theirs.set_rhs("x", dynamics(ca.vertcat(u, x), data[: model.theta.numel()]))
        theirs.setup()

        mpc = do_mpc.controller.MPC(theirs)
        settings = mpc.settings
        settings.n_horizon, settings.n_robust, settings.t_step = self.horizon, self.depth, 1.0
        settings.use_terminal_bounds, settings.store_lagr_multiplier = True, False
        settings.supress_ipopt_output()
        if isinstance(method, Collocation):
            settings.collocation_type, settings.collocation_deg = method.scheme, method.points
            settings.collocation_ni, settings.cons_check_colloc_points = method.substeps, False
        x, u, data = (
            theirs.x["x"],
            theirs.u["u"],
            ca.vertcat(theirs.tvp["staged"], theirs.p["data"]),
        )
        stage = ca.Function("stage", [self.x, self.u, self.data], [self.cost])
        final = ca.Function("final", [self.x, self.data], [self.final])
        mpc.set_objective(lterm=stage(x, u, data), mterm=final(x, data))
        mpc.set_rterm(u=0)
        for side, bounds in zip(("lower", "upper"), self.bounds, strict=True):
            mpc.bounds[side, "_u", "u"], mpc.bounds[side, "_x", "x"] = np.split(bounds, [model.nu])
        self._realisations = (
            list(range(len(model.probabilities))) if self.depth else [model.nominal]
        )
        self._template = mpc.get_p_template(len(self._realisations))
        mpc.set_p_fun(lambda now: self._template)
        self._stages = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda now: self._stages)
        mpc.setup()
        return mpc

    def configure(self, chosen: Mapping[str, Any]) -> None:
        super().configure(chosen)
        if not chosen:
            return
        self._solvers = {
            cold: ca.nlpsol("peer", "ipopt", self._library, ipopt_options(chosen, cold))
            for cold in (False, True)
        }

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        mpc = self._mpc
        if self.cold or self.stale:
            for k, r in enumerate(self._realisations):
                self._template["_p", k, "data"] = self.data_values(0, r)[self._by_stage :]
            for k in range(self.horizon + 1):
                self._stages["_tvp", k, "staged"] = self.data_values(k, 0)[: self._by_stage]
        if self.cold:
            mpc.reset_history()
            mpc.u0, mpc.x0 = np.split(self.target(self.model.nominal), [self.model.nu])
            mpc.set_initial_guess()
        mpc.S = self._solvers[self.cold]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            started = time.perf_counter()
            u = mpc.make_step(root)
            seconds = time.perf_counter() - started
        return (
            u.ravel(),
            mpc.solver_stats["success"],
            mpc.solver_stats["iter_count"],
            seconds,
            np.nan,
        )


class DoMpcAsItComes(DoMpc):
    """With its default options and interpreted derivatives, as most of its users run it."""

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {}
