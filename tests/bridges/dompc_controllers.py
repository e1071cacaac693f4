"""Controllers written for do-mpc, one for each of its conventions."""

import warnings

import casadi as ca
import numpy as np
import pytest

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its own optional extras
    do_mpc = pytest.importorskip("do_mpc", reason="do-mpc comes with the `peers` extra")

CONTROLLERS = {}


def convention(make):
    CONTROLLERS[make.__name__] = make
    return make


def controller_for(model, **settings):
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(**{"n_horizon": 6, "t_step": 0.4} | settings)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts["ipopt.tol"] = 1e-10
    return mpc


def ready(mpc, x0):
    mpc.setup()
    mpc.x0 = np.array(x0, dtype=float)
    mpc.set_initial_guess()
    return mpc


def cart(symbols="SX", gains=(1.0,), drags=(0.3,), goal=lambda time, k: 1.0, **settings):
    """Not yet set up. It is drawn to a goal, which the tests put limits in front of."""
    model = do_mpc.model.Model("continuous", symbols)
    position, speed = model.set_variable("_x", "position"), model.set_variable("_x", "speed")
    force, target = model.set_variable("_u", "force"), model.set_variable("_tvp", "goal")
    gain, drag = model.set_variable("_p", "gain"), model.set_variable("_p", "drag")
    model.set_rhs("position", speed, process_noise=True)
    model.set_rhs("speed", gain * force - drag * speed - 0.5 * ca.sin(position))
    model.set_expression("miss", (position - target) ** 2)
    mpc = controller_for(model, **settings)
    effort = 0.02 * model.p["gain"] * model.u["force"] ** 2
    mpc.set_objective(lterm=model.aux["miss"] + effort, mterm=3 * model.aux["miss"])
    mpc.set_rterm(force=0.05)
    mpc.bounds["lower", "_u", "force"], mpc.bounds["upper", "_u", "force"] = -4, 4
    mpc.set_uncertainty_values(gain=gains, drag=drags)
    template = mpc.get_tvp_template()

    def ahead(time):
        for k in range(mpc.settings.n_horizon + 1):
            template["_tvp", k, "goal"] = goal(float(np.ravel(time)[0]), k)
        return template

    mpc.set_tvp_fun(ahead)
    return mpc, model.x, model.u, model.p


@convention
def scaled_rterm_and_previous_input():
    mpc, *_ = cart(gains=(1.3, 1.0, 0.7))  # without a robust horizon, the first counts
    mpc.scaling["_u", "force"], mpc.scaling["_x", "speed"] = 0.5, 20
    mpc.u0 = np.array([-1.0])
    return ready(mpc, [0, 0])


@convention
def rterm_as_an_expression():
    mpc, x, u, _ = cart("MX", collocation_type="legendre", collocation_ni=2)
    mpc.scaling["_u", "force"] = 2
    mpc.set_rterm(0.1 * (1 + x["speed"] ** 2) * (u["force"] - mpc.u_prev["force"]) ** 2)
    mpc.u0 = np.array([1.0])
    return ready(mpc, [0, 0])


@convention
def free_last_state():
    mpc, *_ = cart(n_horizon=2, cons_check_colloc_points=False)
    mpc.bounds["upper", "_x", "speed"] = 0.9
    return ready(mpc, [-1, 0])


@convention
def terminal_bounds():
    mpc, *_ = cart(n_horizon=3, cons_check_colloc_points=False, use_terminal_bounds=True)
    mpc.bounds["upper", "_x", "position"], mpc.bounds["lower", "_x", "speed"] = 0.5, -2
    mpc.terminal_bounds["lower", "speed"] = 0.3
    return ready(mpc, [0, 0])


@convention
def bounds_at_the_collocation_points():
    mpc, *_ = cart()
    mpc.bounds["upper", "_x", "position"] = 0.6
    return ready(mpc, [0.4, 1.2])


@convention
def bounds_at_gauss_points():
    mpc, *_ = cart("MX", collocation_type="legendre", collocation_ni=2, n_horizon=4)
    mpc.bounds["upper", "_x", "position"] = 0.6
    return ready(mpc, [0.4, 1.2])


@convention
def nl_cons_hard_and_soft():
    mpc, x, u, _ = cart(n_horizon=4)
    mpc.set_nl_cons("power", u["force"] * x["speed"], ub=0.1)
    both = ca.vertcat(x["position"] - 0.6, x["speed"] - 0.4)
    prices = {"soft_constraint": True, "penalty_term_cons": np.array([0.3, 0.1])}
    mpc.set_nl_cons("near", both, ub=0, maximum_violation=0.25, **prices)
    return ready(mpc, [0, 0])


@convention
def nl_cons_at_the_collocation_points():
    mpc, x, u, _ = cart(n_horizon=4, nl_cons_check_colloc_points=True)
    mpc.set_nl_cons("power", u["force"] * x["speed"] + x["position"], ub=0.9)
    return ready(mpc, [0, 0])


@convention
def sliding_preview():
    return ready(cart(goal=lambda time, k: np.sin(time + 0.4 * k))[0], [0, 0])


@convention
def setpoint_without_preview():
    mpc, *_ = cart(goal=lambda time, k: (1.0 if time < 1 else -1.0) * (1 + 0.1 * k))
    template = mpc.get_p_template(1)

    def wearing(time):
        template["_p", 0] = np.array([1 - 0.1 * float(np.ravel(time)[0] > 2), 0.3])
        return template

    mpc.set_p_fun(wearing)
    return ready(mpc, [0, 0])


@convention
def grid_of_scenarios_with_slacks():
    mpc, x, u, _ = cart(gains=(1.0, 1.3), drags=(0.3, 0.1, 0.8), n_robust=1, n_horizon=4)
    mpc.bounds["upper", "_x", "position"] = 0.9
    mpc.set_nl_cons("fast", x["speed"], ub=0.4, soft_constraint=True, penalty_term_cons=0.04)
    mpc.set_nl_cons("hard", u["force"] ** 2, ub=1, soft_constraint=True, penalty_term_cons=0.005)
    return ready(mpc, [0, 0])


@convention
def deep_tree_with_uncertain_limits():
    mpc, x, u, p = cart(gains=(1.0, 1.4), n_robust=3, n_horizon=5)
    soft = {"soft_constraint": True, "penalty_term_cons": 0.02}
    mpc.set_nl_cons("fast", x["speed"], ub=0.4, **soft)
    mpc.set_nl_cons("thrust", p["gain"] * u["force"], ub=0.8, **soft)
    mpc.set_nl_cons("reach", p["gain"] * x["position"], ub=1.0)
    return ready(mpc, [0, 0])


@convention
def discrete_with_vectors_and_matrices():
    model = do_mpc.model.Model("discrete", "MX")
    field, push = model.set_variable("_x", "field", (2, 2)), model.set_variable("_u", "push", 2)
    mixing = model.set_variable("_p", "mixing", (2, 2))
    wind, goal = model.set_variable("_p", "wind", 2), model.set_variable("_tvp", "goal", (2, 2))
    model.set_rhs("field", mixing @ field + ca.horzcat(push, wind + 0.3 * ca.tanh(push)))
    model.set_expression("miss", ca.sumsqr(field - goal))
    mpc = controller_for(model, n_robust=1, n_horizon=4)
    mpc.set_objective(lterm=model.aux["miss"], mterm=model.aux["miss"])
    mpc.set_rterm(push=np.array([0.3, 1.0]))
    mpc.bounds["upper", "_x", "field"] = np.array([[9, 0.2], [0.7, 9]])
    scenarios, stages = mpc.get_p_template(2), mpc.get_tvp_template()
    for i in range(2):
        scenarios["_p", i, "mixing"] = np.array([[0.5, 0.2], [-0.1, 0.7]])
        scenarios["_p", i, "wind"] = np.array([0.05, 0.1 * i])
    for k in range(5):
        stages["_tvp", k, "goal"] = np.array([[1, 2], [3, 4]]) / (k + 1)
    mpc.set_p_fun(lambda time: scenarios)
    mpc.set_tvp_fun(lambda time: stages)
    return ready(mpc, [0, 0.1, 0.1, 0.3])


def tank(kind, **settings):
    model = do_mpc.model.Model(kind)
    level, valve = model.set_variable("_x", "level"), model.set_variable("_u", "valve [%]")
    flow = model.set_variable("_z", "flow")
    model.set_alg("pipe", flow + flow**3 - valve * (2 - level))
    model.set_rhs("level", flow - 0.4 * level + (level - 0.5 * flow) * (kind == "discrete"))
    mpc = controller_for(model, **settings)
    mpc.set_rterm(**{"valve [%]": 0.1})
    mpc.bounds["lower", "_u", "valve [%]"] = 0
    return mpc, (level - 1) ** 2, flow


@convention
def dae():
    mpc, miss, _ = tank("continuous", collocation_deg=3)
    mpc.set_objective(lterm=miss, mterm=ca.DM(0))
    return ready(mpc, [0.1])


@convention
def dae_with_costs_and_limits_on_z():
    mpc, miss, flow = tank("continuous", collocation_ni=2)
    mpc.set_objective(lterm=miss + 0.2 * flow**2, mterm=miss)
    mpc.bounds["upper", "_z", "flow"] = 0.6
    mpc.set_nl_cons("wear", flow * mpc.model.x["level"], 0.2, True, 0.3)
    return ready(mpc, [0.1])


@convention
def discrete_dae():
    mpc, miss, flow = tank("discrete")
    mpc.set_objective(lterm=miss + 0.2 * flow**2, mterm=miss)
    mpc.bounds["upper", "_z", "flow"] = 0.7
    mpc.set_nl_cons("wear", flow * mpc.model.x["level"], 0.4)
    return ready(mpc, [0.1])
