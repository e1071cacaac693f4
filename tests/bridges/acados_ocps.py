"""Problems written for acados, one for each of its conventions, and its own closed loop.

They use the installed acados_template, or else the bundled one. `python acados_ocps.py` writes the
loops that the installed one gives to current_acados.json; those there are of acados 0.6.0.
"""

import importlib.util
import json
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import casadi as ca
import numpy as np
import pytest

from forestep.gen.describe.backends import find_acados

BUNDLED = None if importlib.util.find_spec("acados_template") else find_acados()
with mock.patch.object(sys, "path", [*sys.path, str(BUNDLED)]):
    acados = pytest.importorskip("acados_template", reason="forestep was built without acados")

STEPS, BIG = 6, 1e3
ANY_VERSION, CURRENT = {}, {}


def any_version(make):
    ANY_VERSION[make.__name__] = make
    return make


def current(make):
    CURRENT[make.__name__] = make
    return make


def put(target, **fields):
    for name, value in fields.items():
        setattr(target, name, np.array(value) if isinstance(value, list) else value)


def pendulum(symbols=ca.SX, horizon=6, newer=False, **options):
    """With a linear least-squares cost and a bounded input."""
    ocp = acados.AcadosOcp()
    angle, speed, torque, drag = (symbols.sym(n) for n in ("angle", "speed", "torque", "drag"))
    x, xdot = ca.vertcat(angle, speed), symbols.sym("xdot", 2)
    rate = ca.vertcat(speed, torque - ca.sin(angle) - drag * speed)
    put(ocp.model, name="pendulum", x=x, xdot=xdot, u=torque, p=drag)
    put(ocp.model, f_expl_expr=rate, f_impl_expr=xdot - rate)
    put(ocp.cost, Vx=np.eye(3, 2), Vu=[[0.0], [0.0], [1.0]], yref=[0.2, 0.0, 0.1])
    put(ocp.cost, W=[[10.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 0.3]])
    put(ocp.cost, Vx_e=np.eye(2), W_e=np.diag([4.0, 0.5]), yref_e=[0.1, 0.0])
    put(ocp.constraints, x0=[1.2, 0.0], idxbu=[0], lbu=[-3.0], ubu=[2.0])
    put(ocp, parameter_values=[0.2])
    if newer or not BUNDLED:
        ocp.solver_options.N_horizon = horizon
    else:
        ocp.dims.N = horizon
    usual = {"tf": 0.3 * horizon, "nlp_solver_type": "SQP", "tol": 1e-7, "nlp_solver_max_iter": 400}
    put(ocp.solver_options, **usual | options)
    return ocp, angle, speed, torque


@any_version
def linear_least_squares_with_a_free_last_state():
    ocp, *_ = pendulum(horizon=2, sim_method_num_steps=2)
    put(ocp.constraints, idxbx=[1], lbx=[-0.8], ubx=[BIG])
    return ocp


@any_version
def nonlinear_least_squares_in_mx_with_a_first_cost():
    ocp, angle, speed, torque = pendulum(ca.MX, integrator_type="IRK", sim_method_newton_iter=20)
    put(ocp.cost, cost_type="NONLINEAR_LS", cost_type_e="NONLINEAR_LS", cost_type_0="NONLINEAR_LS")
    put(ocp.cost, W_0=np.eye(1), yref_0=[0.5])
    y = ca.vertcat(2 * ca.sin(angle / 2), speed)
    put(ocp.model, cost_y_expr=ca.vertcat(y, torque), cost_y_expr_e=y, cost_y_expr_0=torque)
    return ocp


@any_version
def external_cost_on_a_discrete_model():
    ocp, angle, speed, torque = pendulum(integrator_type="DISCRETE", hessian_approx="EXACT")
    put(ocp.solver_options, time_steps=[0.1, 0.1, 0.2, 0.4, 0.5, 0.5])  # which only weigh the costs
    put(ocp.cost, cost_type="EXTERNAL", cost_type_e="EXTERNAL")
    model = ocp.model
    put(model, disc_dyn_expr=model.x + 0.3 * model.f_expl_expr, cost_expr_ext_cost_e=speed**2)
    model.cost_expr_ext_cost = ca.cosh(2 * angle) + (model.p + 0.3) * torque**2
    return ocp


@any_version
def convex_over_nonlinear_cost_by_the_midpoint_rule():
    ocp, angle, speed, torque = pendulum(sim_method_num_stages=2, sim_method_num_steps=2)
    r = ca.SX.sym("r", 3)
    put(ocp.cost, cost_type="CONVEX_OVER_NONLINEAR")
    put(ocp.model, cost_y_expr=ca.vertcat(2 * angle, speed, torque), cost_r_in_psi_expr=r)
    ocp.model.cost_psi_expr = ca.sum1(ca.cosh(r / 2))
    return ocp


@any_version
def hard_constraints_of_each_kind():
    ocp, angle, speed, torque = pendulum(sim_method_num_stages=3)
    put(ocp.constraints, C=[[0.0, 1.0]], D=[[0.5]], lg=[-1.0], ug=[BIG])
    put(ocp.constraints, lh=[-BIG], uh=[2.5], C_e=[[1.0, 1.0]], lg_e=[0.4], ug_e=[BIG])
    put(ocp.constraints, idxbx_e=[0], lbx_e=[0.3], ubx_e=[0.3], lh_e=[0.0], uh_e=[1.0])
    put(ocp.model, con_h_expr=torque**2 + angle, con_h_expr_e=speed**2)
    return ocp


def soften(ocp, speed, torque):
    """Each slack has its own prices, so that their order shows."""
    put(ocp.constraints, lbu=[-0.8], idxsbu=[0], idxbx=[0, 1], lbx=[0.5, -0.5], ubx=[9.0, 0.1])
    put(ocp.constraints, idxsbx=[1, 0], lsbx=[0.1, 0.0], C=[[0.0, 1.0]], D=[[1.0]])
    put(ocp.constraints, lg=[-0.6], ug=[0.3], idxsg=[0], lh=[-BIG], uh=[0.1], idxsh=[0])
    put(ocp.constraints, idxbx_e=[0], lbx_e=[0.6], ubx_e=[9.0], idxsbx_e=[0])
    put(ocp.cost, zl=[0.1, 0.3, 0.0, 0.2, 0.4], Zl=[1.0, 0.5, 6.0, 0.3, 2.0])
    put(ocp.cost, zu=[0.1, 0.6, 0.0, 0.05, 0.4], Zu=[1.0, 3.0, 6.0, 0.0, 2.0])
    put(ocp.cost, zl_e=[0.3], Zl_e=[2.0], zu_e=[0.3], Zu_e=[2.0])
    if not BUNDLED:
        put(ocp.cost, zl_0=[0.1, 0.3], Zl_0=[1.0, 0.5], zu_0=[0.1, 0.6], Zu_0=[1.0, 3.0])
    ocp.model.con_h_expr = torque * speed
    return ocp


@any_version
def soft_constraints_of_each_kind():
    ocp, _, speed, torque = pendulum()
    return soften(ocp, speed, torque)


@any_version
def soft_constraints_on_uneven_nodes():
    ocp, _, speed, torque = pendulum(shooting_nodes=[0.0, 0.2, 0.4, 0.7, 1.0, 1.3, 1.8])
    return soften(ocp, speed, torque)


@any_version
def convex_constraint():
    ocp, _, speed, torque = pendulum()
    r = ca.SX.sym("r", 2)
    put(ocp.model, con_r_expr=ca.vertcat(speed, torque), con_r_in_phi=r, con_phi_expr=ca.sumsqr(r))
    put(ocp.constraints, constr_type="BGP", lphi=[-BIG], uphi=[0.8])
    return ocp


@any_version
def mass_matrix():
    options = {"collocation_type": "GAUSS_RADAU_IIA", "sim_method_num_stages": 2}
    ocp, angle, *_ = pendulum(integrator_type="IRK", sim_method_newton_iter=20, **options)
    model = ocp.model
    model.f_impl_expr = ca.vertcat(1, 2 + ca.cos(angle)) * model.xdot - model.f_expl_expr
    return ocp


def with_a_motor(**options):
    ocp, _, speed, torque = pendulum(integrator_type="IRK", sim_method_newton_iter=20, **options)
    model, z = ocp.model, ca.SX.sym("current")
    moving = 2 * (model.xdot - ca.substitute(model.f_expl_expr, torque, z))
    put(model, z=z, f_impl_expr=ca.vertcat(z + 0.1 * z**3 - torque + 0.5 * speed, moving[::-1]))
    ocp.cost.Vz = np.zeros((3, 1))
    return ocp, z


@any_version
def dae():
    return with_a_motor()[0]


@any_version
def dae_with_a_cost_and_a_constraint_on_z():
    ocp, z = with_a_motor(sim_method_num_stages=2, sim_method_num_steps=2)
    put(ocp.cost, Vz=[[0.0], [0.0], [0.7]])
    put(ocp.constraints, lh=[-0.6], uh=[0.5])
    ocp.model.con_h_expr = z
    return ocp


@current
def stage_zero_has_its_own_constraints():
    ocp, angle, speed, torque = pendulum(newer=True)
    put(ocp.model, con_h_expr=ca.vertcat(torque + speed, speed), con_h_expr_0=torque * angle)
    put(ocp.constraints, lh=[-0.7, -1e10], uh=[1e10, 0.1], lh_0=[-1.0], uh_0=[1e10], idxsh_0=[0])
    put(ocp.cost, zl_0=[0.1], Zl_0=[1.0], zu_0=[0.0], Zu_0=[0.0])
    return ocp


@current
def discounted_costs_and_slacks():
    ocp, *_ = pendulum(newer=True, cost_scaling=0.7 ** np.arange(7))
    put(ocp.constraints, idxbx=[1], lbx=[-0.6], ubx=[1e10], idxsbx=[0])
    put(ocp.cost, zl=[0.5], Zl=[4.0], zu=[0.5], Zu=[4.0])
    return ocp


@current
def unscaled_costs_on_uneven_steps_with_global_parameters():
    steps = [0.2, 0.2, 0.2, 0.4, 0.4, 0.4]
    ocp, *_ = pendulum(ca.MX, newer=True, time_steps=steps, cost_scaling=np.ones(7))
    gains = ca.MX.sym("gains", 2)
    put(ocp.model, p_global=gains, f_expl_expr=gains * ocp.model.f_expl_expr)
    put(ocp, p_global_values=[1.1, 0.8])
    return ocp


@current
def slacks_by_reverse_index():
    ocp, _, speed, torque = pendulum(newer=True)
    put(ocp.constraints, idxbx=[1], lbx=[-0.5], ubx=[0.1], lh=[-1.0], uh=[1e10], lbu=[-1.0])
    put(ocp.constraints, idxs_rev=[-1, 1, 0], ls=[0.0, 0.1], idxs_rev_0=[0, -1, -1])
    put(ocp.cost, zl=[0.1, 0.6], Zl=[3.0, 1.0], zu=[0.1, 0.2], Zu=[3.0, 1.0])
    put(ocp.cost, zl_0=[0.2], Zl_0=[0.5], zu_0=[0.2], Zu_0=[0.5])
    ocp.model.con_h_expr = torque + speed
    return ocp


@current
def integrated_cost():
    options = {"integrator_type": "IRK", "sim_method_newton_iter": 20, "sim_method_num_stages": 2}
    ocp, *_ = pendulum(newer=True, cost_discretization="INTEGRATOR", **options)
    ocp.cost.W = np.diag([10.0, 1.0, 0.3])
    put(ocp.solver_options, time_steps=[0.2, 0.2, 0.2, 0.4, 0.4, 0.4])
    ocp.cost.cost_type, ocp.model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(ocp.model.x, ocp.model.u)
    return ocp


@current
def time_within_a_stage():
    options = {"integrator_type": "IRK", "sim_method_newton_iter": 20, "sim_method_num_stages": 2}
    ocp, _, _, torque = pendulum(newer=True, cost_discretization="INTEGRATOR", **options)
    ocp.cost.W = np.diag([10.0, 1.0, 0.3])
    model, t = ocp.model, ca.SX.sym("t")
    fading = torque * (1 - 2 * t)
    put(model, t=t, f_impl_expr=ca.substitute(model.f_impl_expr, torque, fading))
    ocp.cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(model.x, fading)
    return ocp


def their_loop(ocp, folder):
    """The inputs and states of acados's own solver, on its own prediction, and its first cost."""
    environment = {"CC": os.environ.get("CC", "cc"), "CFLAGS": "-w -fPIC"}
    if BUNDLED:  # laid out as acados_template expects it
        (folder / "lib").mkdir()
        (folder / "lib/link_libs.json").write_text("{}")
        (folder / "include").symlink_to(BUNDLED / "include")
        for library in (BUNDLED / "lib").iterdir():
            for name in (library.name, library.name.replace("fs022_", "")):
                (folder / "lib" / name).symlink_to(library)
        put(ocp, acados_include_path=str(folder / "include"), acados_lib_path=str(folder / "lib"))
        environment["TERA_PATH"] = str(BUNDLED / "bin/t_renderer")
        environment["ACADOS_PYTHON_INTERFACE_PATH"] = str(BUNDLED / "acados_template")
    ocp.code_export_directory = str(folder / "code")
    ocp.solver_options.ext_fun_compile_flags = "-O0"
    with mock.patch.dict(os.environ, environment):
        solver = acados.AcadosOcpSolver(ocp, json_file=str(folder / "ocp.json"), verbose=False)
    loop = {"x": [ocp.constraints.lbx_0.tolist()], "u": []}
    for _ in range(STEPS):
        for side in ("lbx", "ubx"):
            solver.set(0, side, np.array(loop["x"][-1]))
        assert solver.solve() == 0
        loop.setdefault("objective", solver.get_cost())
        loop["u"].append(solver.get(0, "u").tolist())
        loop["x"].append(solver.get(1, "x").tolist())
    return loop


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        loops = {
            name: their_loop(make(), Path(tempfile.mkdtemp(dir=scratch)))
            for name, make in CURRENT.items()
        }
    rounded = json.loads(json.dumps(loops), parse_float=lambda text: round(float(text), 7))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(loop)}" for name, loop in rounded.items())
    Path(__file__).with_name("current_acados.json").write_text(f"{{\n{lines}\n}}\n")
