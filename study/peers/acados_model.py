"""The functions that acados calls, with the signatures of its own code generator."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Collocation

from .base import CannotPose, Peer
from .blocks import unrolled
from .least_squares import gauss_newton_hessian
from .limits import Limit

Functions = dict[str, tuple[list[Any], list[Any]]]  # acados's name -> inputs, outputs


class AcadosModel:
    """acados's state is the `kept` part of a node's.

    Algebraic variables stay inside the integrator, unless a cost or a limit reads them.
    """

    def __init__(self, peer: Peer) -> None:
        model, self._peer = peer.model, peer
        algebraic = list(range(model.nd, model.nd + len(model.algebraics)))
        read = ca.vertcat(peer.cost, peer.final, *(each.expression for each in peer.all_limits))
        self.hidden = [] if ca.depends_on(read, peer.x[algebraic, 0]) else algebraic
        self.kept = np.setdiff1d(np.arange(model.nx), self.hidden).tolist()
        self.x, self.u, self.z = peer.x[self.kept, 0], peer.u, peer.x[self.hidden, 0]
        self.p, self._none = peer.data, ca.SX(0, 1)
        slopes = ca.gradient(peer.cost + peer.final, model.v)
        rest = ca.vertcat(peer.scaling.rate(model), *(each.expression for each in peer.all_limits))
        self.linear = ca.is_linear(ca.vertcat(slopes, rest), model.v)  # with a quadratic cost

    def dynamics(self, kind: str, curvature: bool) -> Functions:
        """For "discrete", "erk" or "irk"; with `curvature`, only what the exact Hessian adds."""
        functions = getattr(self, f"_{kind}")(curvature)
        return {name: each for name, each in functions.items() if curvature == ("hess" in name)}

    def _discrete(self, curvature: bool) -> Functions:
        step = unrolled(self._peer.next_state())
        sym = ca.SX.sym if step.is_a("SXFunction") else ca.MX.sym
        x, u, p = (sym("in", each.numel()) for each in (self.x, self.u, self.p))
        v, multipliers = ca.vertcat(u, x), sym("multipliers", x.numel())
        after = step.call([v, p[: step.numel_in(1)]], True)[0]
        slopes = ca.jacobian(after, v).T
        hessian = ca.hessian(ca.dot(multipliers, after), v)[0] if curvature else None
        return {
            "disc_dyn_fun": ([x, u, p], [after]),
            "disc_dyn_fun_jac": ([x, u, p], [after, slopes]),
            "disc_dyn_fun_jac_hess": ([x, u, multipliers, p], [after, slopes, hessian]),
        }

    def _erk(self, curvature: bool) -> Functions:
        x, u, p, rate = self.x, self.u, self.p, self._peer.scaling.rate(self._peer.model)
        nx, nu = x.numel(), u.numel()
        by_x, by_u, seed = ca.SX.sym("Sx", nx, nx), ca.SX.sym("Su", nx, nu), ca.SX.sym("seed", nx)
        slopes = ca.jacobian(rate, x)
        moved = [rate, slopes @ by_x, ca.jacobian(rate, u) + slopes @ by_u]
        both = ca.blockcat([[by_x, by_u], [ca.SX(nu, nx), ca.SX.eye(nu)]])
        hessian, adjoint = ca.hessian(ca.dot(seed, rate), ca.vertcat(x, u))
        lower = None
        if curvature:
            lower = ca.densify(both.T @ (hessian @ both))[ca.Sparsity.lower(nx + nu)].nz[:]
        return {
            "expl_ode_fun": ([x, u, p], [rate]),
            "expl_vde_forw": ([x, by_x, by_u, u, p], moved),
            "expl_ode_hess": ([x, by_x, by_u, seed, u, p], [adjoint, lower]),
        }

    def _irk(self, curvature: bool) -> Functions:
        """A state without a rate ends on its equation, since Radau's last point is the end."""
        peer, model, x, u, z, p = self._peer, self._peer.model, self.x, self.u, self.z, self.p
        rate, xdot = peer.scaling.rate(model), ca.SX.sym("xdot", x.numel())
        remembered = peer.x[model.nd + len(model.algebraics) :, 0] - peer.remembered_inputs()
        f = ca.vertcat(xdot[: model.nd] - rate[: model.nd], rate[model.nd :, 0], remembered)
        by = {"x": x, "xdot": xdot, "u": u, "z": z}
        by = {name: ca.jacobian(f, symbol) for name, symbol in by.items()}
        given, seed = [x, xdot, u, z], ca.SX.sym("seed", f.numel())
        hessian = ca.hessian(ca.dot(seed, f), ca.vertcat(x, xdot, z, u))[0] if curvature else None
        return {
            "impl_dae_fun": ([*given, p], [f]),
            "impl_dae_fun_jac_x_xdot_z": ([*given, p], [f, by["x"], by["xdot"], by["z"]]),
            "impl_dae_jac_x_xdot_u_z": ([*given, p], list(by.values())),
            "impl_dae_hess": ([*given, seed, p], [hessian]),
        }

    def kind_of_dynamics(self) -> str:
        """An explicit method is written out as one expression where that is chosen, or needed."""
        peer, method = self._peer, self._peer.method
        if isinstance(method, Collocation):
            if method.scheme != "radau" and len(self.kept) > peer.model.nd:
                raise CannotPose("with Gauss points, it takes no input changes and no cost on z")
            return "irk"
        needed = peer.model.discrete or peer.model.remembered
        return "discrete" if needed or peer.chosen["unrolled"] else "erk"

    def cost(self, final: bool, exact: bool) -> Functions:
        cost, u = (self._peer.final, self._none) if final else (self._peer.cost, self.u)
        v, given = ca.vertcat(u, self.x), [self.x, u, self._none, self.p]
        hessian, gradient = ca.hessian(cost, v)
        hessian = hessian if exact else gauss_newton_hessian(cost, v)
        cost, by_z = ca.densify(cost), [ca.SX(0, 0), ca.SX(0, v.numel())]
        return {
            "ext_cost_fun": (given, [cost]),
            "ext_cost_fun_jac": (given, [cost, gradient]),
            "ext_cost_fun_jac_hess": (given, [cost, gradient, hessian, *by_z]),
        }

    def rows(self, limits: Sequence[Limit], final: bool) -> Functions:
        u, h = self._none if final else self.u, ca.vertcat(*(each.expression for each in limits))
        x, v, seed = self.x, ca.vertcat(u, self.x), ca.SX.sym("seed", h.numel())
        slopes, by_z = ca.jacobian(h, v).T, ca.SX(h.numel(), 0)
        second = [h, slopes, ca.hessian(ca.dot(seed, h), v)[0], by_z, ca.SX(0, 0)]
        return {
            "nl_constr_h_fun": ([x, u, self._none, self.p], [h]),
            "nl_constr_h_fun_jac": ([x, u, self._none, self.p], [h, slopes, by_z]),
            "nl_constr_h_fun_jac_hess": ([x, u, seed, self._none, self.p], second),
        }
