"""Imported do-mpc controllers beside do-mpc itself."""

from dataclasses import make_dataclass

import casadi as ca
import numpy as np
import pytest
from dompc_controllers import CONTROLLERS, cart, controller_for, do_mpc
from numpy.testing import assert_allclose

from forestep.bridges import from_dompc
from forestep.bridges.importing.plant_file import imported
from forestep.gen import generate
from forestep.gen.describe.problem import statement_of
from forestep.runtime import InputError
from forestep.study import Scenario, simulate

pytestmark = [pytest.mark.outside, pytest.mark.filterwarnings("ignore::FutureWarning")]
STEPS = 8


def their_loop(mpc, steps=STEPS):
    """The inputs, the first objective and the loop's cost, on the first scenario's prediction."""
    x, inputs, objectives, cost = mpc.x0.cat.full(), [], [], 0.0
    for _ in range(steps):
        before, scaling = mpc.u0.cat, mpc._u_scaling.cat
        u = mpc.make_step(x)
        assert mpc.solver_stats["success"]
        plan, known = mpc.opt_x_num_unscaled, mpc.opt_p_num
        rest = plan["_z", 0, 0, -1], known["_tvp", 0], known["_p", 0]
        cost += mpc.lterm_fun(x, u, *rest)
        if mpc.flags["rterm_fun"]:
            cost += mpc.rterm_fun(x, u, before / scaling, *rest)
        else:
            cost += ca.dot(mpc.rterm_factor.cat, ((ca.DM(u) - before) / scaling) ** 2)
        objectives.append(float(mpc.S.get_function("nlp_f")(mpc.opt_x_num, known)))
        inputs.append(u.ravel())
        x = plan["_x", 1, 0, -1].full()
    return np.array(inputs), objectives[0], float(cost)


BACKED_OFF = pytest.mark.xfail(
    strict=True, reason="Integrated accurately, do-mpc's input crosses the speed limit by 3e-4."
)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=BACKED_OFF) if n == "free_last_state" else n for n in CONTROLLERS],
)
def test_it_controls_as_do_mpc_does(name):
    mpc = CONTROLLERS[name]()
    start, controller = mpc.x0.cat.full().ravel(), generate(from_dompc(mpc))
    scenario = imported(mpc, "mpc", None, STEPS, "simulate")[1]
    inputs, objective, cost = their_loop(mpc)

    step = controller.step(start)
    assert step.status == "solved"
    assert_allclose(step.u, inputs[0], atol=1e-5)
    assert step.objective == pytest.approx(objective, rel=1e-5)
    run = simulate(controller, scenario)
    assert set(run.status) == {"solved"}
    assert_allclose(run.u, inputs, atol=1e-4)
    assert run.cost == pytest.approx(cost, rel=1e-4)


def names(problem, kind):
    return [each.name for each in statement_of(problem).variables[kind]]


def test_names_horizons_and_scenarios_are_the_sources():
    problem = from_dompc(CONTROLLERS["grid_of_scenarios_with_slacks"]())
    assert (problem.sample_time, problem.horizon, problem.robust_horizon) == (0.4, 4, 1)
    assert names(problem, "state") == ["position", "speed"]
    assert names(problem, "parameter") == ["goal"] and names(problem, "uncertain") == [
        "gain",
        "drag",
    ]
    assert statement_of(problem).combinations[0][:2] == [[1.0, 0.3], [1.0, 0.1]]
    assert [each.name for each in statement_of(problem).constraints] == ["fast", "hard"]
    problem = from_dompc(CONTROLLERS["discrete_with_vectors_and_matrices"]())
    assert names(problem, "uncertain") == ["wind_1"] and "mixing[0,1]" in names(
        problem, "parameter"
    )
    assert names(from_dompc(CONTROLLERS["dae"]()), "input") == ["valve"]


def test_it_takes_over_where_the_controller_is_but_a_file_starts_where_that_began():
    mpc = CONTROLLERS["sliding_preview"]()
    their_loop(mpc, 2)
    controller = generate(from_dompc(mpc))
    problem, scenario = imported(mpc, "mpc", None, None, "simulate")
    assert_allclose(
        controller.step([0.3, 0.1]).u, mpc.make_step(np.array([0.3, 0.1]))[0], atol=1e-5
    )
    told = statement_of(problem).variables
    assert [each.start for each in told["state"] + told["input"]] == [0, 0, 0]
    assert_allclose(scenario.previews["goal"], np.sin(0.4 * np.arange(56)), atol=1e-9)


def test_a_scenario_ends_with_the_data_and_keeps_what_the_user_gave():
    data = np.arange(20.0)
    mpc, *_ = cart(goal=lambda time, k: data[round(time / 0.4) + k])  # and it was never set up
    assert imported(mpc, "mpc", None, None, "simulate")[1].steps == 14
    with pytest.raises(InputError, match="runs out of data after 14 steps"):
        imported(mpc, "mpc", None, 15, "simulate")
    own = imported(mpc, "mpc", Scenario(steps=5, noise=0.1), None, "simulate")[1]
    assert (own.steps, own.noise, list(own.previews)) == (5, 0.1, ["goal"])
    own = imported(mpc, "mpc", Scenario(steps=5, changes={2: {"goal": 1}}), None, "simulate")[1]
    assert not own.previews


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("open_loop", True),
        ("nl_cons_single_slack", True),
        ("nl_cons_check_colloc_points", True),
        ("collocation_deg", 6),
    ],
)
def test_a_setting_that_has_no_form_is_refused_by_name(setting, value):
    mpc, x, *_ = cart(gains=(1, 2), n_robust=1, **{setting: value})
    mpc.set_nl_cons("fast", x["speed"], ub=1, soft_constraint=True)
    with pytest.raises(InputError, match=f"settings.{setting} cannot be carried over"):
        from_dompc(mpc)


def test_a_setting_of_a_later_version_is_refused_once_it_is_used():
    mpc, *_ = cart()
    later = make_dataclass("Later", [("move_blocks", int, 0)], bases=(type(mpc.settings),))
    mpc._settings = later(**vars(mpc.settings))
    from_dompc(mpc)
    mpc.settings.move_blocks = 2
    with pytest.raises(InputError, match=r"settings\.move_blocks"):
        from_dompc(mpc)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("part", ["nlp_obj", "nlp_cons", "ub_opt_x"])
def test_an_edited_nlp_is_refused(part, symbols):
    mpc, *_ = cart(symbols, n_horizon=2)
    mpc.prepare_nlp()
    last = mpc.opt_x["_x", -1, 0, -1][0]
    if part == "nlp_obj":
        mpc.nlp_obj += ca.sqrt(-last)  # NaN where it is tried
    elif part == "nlp_cons":
        mpc.nlp_cons.append(last)
        mpc.nlp_cons_lb.append(np.zeros((1, 1)))
        mpc.nlp_cons_ub.append(np.zeros((1, 1)))
    mpc.create_nlp()
    if part == "ub_opt_x":
        mpc.ub_opt_x["_u", 1] = 0.5
    with pytest.raises(InputError, match=f"mpc.{part} cannot be carried over"):
        from_dompc(mpc)


def test_an_x0_that_was_never_set_gives_way_to_the_steady_state():
    mpc, *_ = cart(cons_check_colloc_points=False)
    mpc.bounds["lower", "_x", "position"] = 0.5
    with pytest.warns(UserWarning, match=r"Set mpc\.x0"):
        problem = from_dompc(mpc)
    assert [each.start for each in statement_of(problem).variables["state"]] == [None, None]


def test_other_refusals_and_warnings():
    with pytest.raises(InputError, match=r"Expected a do_mpc\.controller\.MPC; got Model"):
        from_dompc(cart()[0].model)
    model = do_mpc.model.Model("discrete")
    model.set_rhs("x", model.set_variable("_x", "x") + model.set_variable("_u", "gear", 1, True))
    with pytest.raises(InputError, match="integer input gear"):
        from_dompc(controller_for(model))
    mpc, *_ = cart(n_horizon=2, gains=(1, 2), n_robust=2)
    with pytest.warns(UserWarning, match="For mterm, do-mpc reads the variables of another"):
        from_dompc(mpc)
    template = mpc.get_p_template(2)
    mpc.set_p_fun(lambda time: template(np.array([1, 0.3, 1.1 + time, 0.3])))
    with pytest.raises(InputError, match="scenarios change with time"):
        from_dompc(mpc)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_the_models_own_symbols_add_to_the_problem(symbols):
    mpc, x, u, p = cart(symbols)
    problem = from_dompc(mpc)
    problem.constrain(p["drag"] * problem.change(u["force"]), max=0.03)
    problem.measure("seen", x["position"], noise=0.01)
    controller = generate(problem)
    assert_allclose(controller.step([0, 0]).u, 0.1, atol=1e-6)
    assert list(controller.measurements) == ["seen"]
