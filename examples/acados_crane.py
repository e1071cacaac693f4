"""A controller written for acados alone: a crane moves its load, with a soft limit on the sway."""

import casadi as ca
import numpy as np
from acados_template import AcadosOcp

position, speed, sway, swing = (ca.SX.sym(n) for n in ("position", "speed", "sway", "swing"))
push = ca.SX.sym("push")

ocp = AcadosOcp()
ocp.model.name = "crane"
ocp.model.x, ocp.model.u = ca.vertcat(position, speed, sway, swing), push
ocp.model.f_expl_expr = ca.vertcat(
    speed, push, swing, -4.9 * ca.sin(sway) - push * ca.cos(sway) / 2
)
ocp.solver_options.N_horizon, ocp.solver_options.tf = 30, 3.0

ocp.cost.Vx, ocp.cost.Vu = np.eye(5, 4), np.eye(5, 1, -4)
ocp.cost.W, ocp.cost.yref = np.diag([10.0, 1.0, 10.0, 1.0, 0.5]), np.array([2.0, 0, 0, 0, 0])
ocp.cost.Vx_e, ocp.cost.W_e, ocp.cost.yref_e = np.eye(4), 10 * np.eye(4), ocp.cost.yref[:4]

limits = ocp.constraints
limits.x0 = np.zeros(4)
limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-2.0]), np.array([2.0])
limits.idxbx, limits.lbx, limits.ubx = np.array([2]), np.array([-0.1]), np.array([0.1])
limits.idxbx_e, limits.lbx_e, limits.ubx_e = np.array([1]), np.array([-0.2]), np.array([0.2])
limits.idxsbx = np.array([0])
ocp.cost.zl = ocp.cost.zu = np.array([100.0])
ocp.cost.Zl = ocp.cost.Zu = np.array([1000.0])
