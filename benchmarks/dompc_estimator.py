"""do-mpc's moving-horizon estimator, posed to solve the problem that ours does.

Its window has no measurement on the first state, and it has no rule for the arrival cost. So it
gets one stage fewer, and as parameters the mean and the weight of a Kalman recursion along its own
solutions, with the window's first measurement taken in. That is exact for linear sensors. The
recursion is not timed. Inputs are known parameters, which spares it as many variables.
"""

import time
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen.offline.design import Design
from forestep.runtime.values import Array
from forestep.study.peers.compiled import compile_derivatives
from forestep.study.peers.nlp import ipopt_options


class DoMpcEstimator:
    """`tuned`: with compiled derivatives and a warm-started IPOPT. It works in our scaling."""

    def __init__(self, design: Design, tuned: bool) -> None:
        import do_mpc

        made = design.estimation
        assert made is not None and made.reported == made.model.nv, "ODEs only"
        self.window, n, nu = made.window, made.reported, design.model.ni
        self.offset, self.scale = made.scaling.offset, made.scaling.scale
        self._first = (made.first - self.offset) / self.scale
        self._spread, self._noise = made.spread / self.scale, made.noise / self.scale
        self._sensor_noise = np.array([each.noise for each in made.model.measurements])

        x, u = ca.SX.sym("x", n), ca.SX.sym("u", nu)
        v, theta = self.offset + self.scale * x, ca.vertcat(u, made.theta(np.zeros(nu))[nu:])
        after = (made.step.expand()(v, theta, 1) - self.offset) / self.scale
        sensors = made.model.function(ca.vertcat(*(m.expression for m in made.model.measurements)))
        readings = sensors(v, theta) / self._sensor_noise
        assert ca.is_linear(readings, x) and not ca.depends_on(readings, u)
        step, read = ca.Function("step", [x, u], [after]), ca.Function("read", [x], [readings])
        self._linearised = ca.Function("slopes", [x, u], [after, ca.jacobian(after, x)])
        self._C = ca.evalf(ca.jacobian(readings, x)).full()
        self._zero = read(np.zeros(n)).full().ravel()

        model = do_mpc.model.Model("discrete", "MX" if tuned else "SX")
        x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_tvp", "u", (nu, 1))
        model.set_variable("_p", "mean", (n, 1))
        model.set_variable("_p", "weight", (n * n, 1))
        model.set_rhs("x", step(x, u), process_noise=True)
        model.set_meas("y", read(x), meas_noise=True)
        model.setup()
        self._mhe = mhe = do_mpc.estimator.MHE(model)
        settings = mhe.settings
        settings.n_horizon, settings.t_step, settings.meas_from_data = self.window - 1, 1.0, False
        settings.store_lagr_multiplier, settings.cons_check_colloc_points = False, True
        settings.supress_ipopt_output()
        given = mhe._p_set  # noqa: SLF001 (as do-mpc's manual has it)
        arrival = ca.bilin(ca.reshape(given["weight"], n, n), model.x["x"] - given["mean"])
        noises = ca.sumsqr(model.w.cat / self._noise) + ca.sumsqr(model.v.cat)
        mhe.set_objective(noises, arrival)
        for side, bounds in zip(("lower", "upper"), made.limits, strict=True):
            mhe.bounds[side, "_x", "x"] = (bounds - self.offset) / self.scale
        self._p, self._tvp = mhe.get_p_template(), mhe.get_tvp_template()
        self._y = mhe.get_y_template()
        mhe.set_p_fun(lambda now: self._p)
        mhe.set_tvp_fun(lambda now: self._tvp)
        mhe.set_y_fun(lambda now: self._y)
        mhe.setup()
        self._solvers = dict.fromkeys((False, True), mhe.S)
        self._library = compile_derivatives(mhe.S) if tuned else None

    def configure(self, chosen: Mapping[str, Any]) -> None:
        """Of IPOPT_CHOICES."""
        self._solvers = {
            cold: ca.nlpsol("peer", "ipopt", self._library, ipopt_options(chosen, cold))
            for cold in (False, True)
        }

    def run(self, ys: Array, us: Array) -> tuple[Array, Array, Array]:
        """The estimates, and the seconds of make_step and of IPOPT, from the first full window."""
        mhe, C, rows = self._mhe, self._C, []
        ys, mean, P = ys / self._sensor_noise, self._first, np.diag(self._spread**2)
        mhe.reset_history()
        mhe.x0 = mean
        mhe.set_initial_guess()
        for first in range(len(ys) - self.window + 1):
            gain = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T
            mean, P = mean + gain @ (ys[first] - self._zero - C @ mean), P - gain @ C @ P
            self._p["mean"], self._p["weight"] = mean, np.linalg.inv(P).ravel()
            for k in range(self.window - 1):
                self._tvp["_tvp", k, "u"] = us[first + k]
                self._y["y_meas", k] = ys[first + k + 1]
            mhe.S = self._solvers[first == 0]
            started = time.perf_counter()
            x = mhe.make_step(ys[first + self.window - 1]).ravel()
            seconds = time.perf_counter() - started
            x = self.offset + self.scale * x if mhe.solver_stats["success"] else np.nan * x
            rows.append((x, seconds, mhe.solver_stats.get("t_wall_total", np.nan)))
            fitted = mhe.opt_x_num["_x", 0, -1].full().ravel()
            after, A = (each.full() for each in self._linearised(fitted, us[first]))
            mean, P = after.ravel() + A @ (mean - fitted), A @ P @ A.T + np.diag(self._noise**2)
        estimates, whole, solver = map(np.array, zip(*rows, strict=True))
        return estimates, whole, solver
