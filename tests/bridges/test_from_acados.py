"""Imported acados problems beside acados itself."""

import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from acados_ocps import ANY_VERSION, BUNDLED, CURRENT, STEPS, acados, pendulum, put, their_loop
from numpy.testing import assert_allclose
from support import needs

from forestep.bridges import from_acados
from forestep.gen import RK4, generate
from forestep.runtime import InputError
from forestep.study import Scenario, simulate

pytestmark = pytest.mark.outside
# These add a constant to acados's objective.
WITH_SLACK_FLOORS = (
    "soft_constraints_of_each_kind",
    "soft_constraints_on_uneven_nodes",
    "slacks_by_reverse_index",
)
WITH_THE_PLAIN_COST = (
    "linear_least_squares_with_a_free_last_state",
    "hard_constraints_of_each_kind",
    "soft_constraints_on_uneven_nodes",
    "dae",
)


def assert_same_loop(name, ocp, loop_of):
    controller = generate(from_acados(ocp))
    loop, step = loop_of(ocp), controller.step(ocp.constraints.lbx_0)
    assert step.status == "solved"
    assert_allclose(step.u, loop["u"][0], atol=1e-4)
    if name not in WITH_SLACK_FLOORS:
        assert step.objective == pytest.approx(loop["objective"], rel=1e-5)
    run = simulate(controller, Scenario(steps=STEPS))
    assert set(run.status) == {"solved"}
    assert_allclose(run.u, loop["u"], atol=1e-4)
    assert_allclose(run.x, loop["x"][:-1], atol=1e-4)
    if name in WITH_THE_PLAIN_COST:
        misses = np.c_[loop["x"][:-1], loop["u"]] - ocp.cost.yref
        cost = ocp.solver_options.time_steps[0] / 2 * np.sum(misses @ ocp.cost.W * misses)
        assert run.cost == pytest.approx(cost, rel=1e-4)
    # Making a solver fills in much of the ocp, and must not change what it means.
    assert generate(from_acados(ocp)).folder == controller.folder


@needs("make")
@pytest.mark.parametrize("name", ANY_VERSION)
def test_it_controls_as_acados_does(name, tmp_path):
    assert_same_loop(name, ANY_VERSION[name](), lambda ocp: their_loop(ocp, tmp_path))


@pytest.mark.parametrize("name", CURRENT)
def test_it_controls_as_the_current_acados_does(name, tmp_path):
    """The bundled classes hold any attribute, so they can stand in; the loops are then recorded."""
    recorded = json.loads(Path(__file__).with_name("current_acados.json").read_text())[name]
    assert_same_loop(
        name, CURRENT[name](), lambda ocp: recorded if BUNDLED else their_loop(ocp, tmp_path)
    )


def test_names_references_and_limits_can_be_set_as_in_acados():
    ocp = ANY_VERSION["hard_constraints_of_each_kind"]()
    problem = from_acados(ocp)
    assert (problem.name, problem.sample_time, problem.horizon) == (
        "pendulum",
        pytest.approx(0.3),
        6,
    )
    controller = generate(problem)
    assert (list(controller.states), list(controller.inputs)) == (["angle", "speed"], ["torque"])
    controller.set_parameters({"drag": 0.5, "yref": [0.5, 0, 0], "yref_e": [0.3, 0]})
    controller.set_limits("torque", min=-0.2)
    controller.set_limits("h", max=2.0)
    assert controller.step([1.2, 0]).u[0] == -0.2


@pytest.mark.parametrize(
    ("group", "fields", "words"),
    [
        ("constraints", {"lbx_0": [0.0, 0.0]}, "lbx_0 and ubx_0 leave free"),
        (
            "constraints",
            {"idxs_rev": [0, 0], "idxbx": [0], "lbx": [0.0], "ubx": [1.0]},
            "shared slack",
        ),
        ("constraints", {"idxbu": [1]}, r"idxbu is \[1\.\]"),
        ("constraints", {"idxsbu": [0]}, r"cost\.zl(_0)? has 0 elements"),
        ("constraints", {"lh": [0.0], "uh": [1.0]}, "con_h_expr is not set"),
        ("constraints", {"lbu": [5.0]}, "crossed"),
        ("cost", {"cost_ext_fun_type": "generic"}, "cost_ext_fun_type cannot be carried over"),
        ("cost", {"W": np.eye(2)}, r"cost\.W has shape \(2, 2\)"),
        ("model", {"dyn_ext_fun_type": "generic"}, "dyn_ext_fun_type cannot be carried over"),
        ("model", {"f_expl_expr": ca.SX.sym("stray", 2)}, "uses the symbol 'stray_0'"),
        ("solver_options", {"tau_min": 0.1}, "tau_min cannot be carried over"),
        ("solver_options", {"custom_update_filename": "own.c"}, "custom_update_filename cannot"),
        (
            "solver_options",
            {"sim_method_num_stages": 1, "time_steps": [0.2, 0.4] * 3},
            "num_stages",
        ),
    ],
)
def test_what_has_no_form_is_refused_by_name(group, fields, words):
    ocp, *_ = pendulum(newer=True)
    put(getattr(ocp, group), **fields)
    with pytest.raises(InputError, match=words):
        from_acados(ocp)


def test_a_field_of_a_later_version_is_refused_once_it_is_used(monkeypatch):
    kind = type(acados.AcadosOcp().constraints)
    usual = kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda self: usual(self) or put(self, cones=[]))
    ocp, *_ = pendulum()
    ocp.model.notes = "acados ignores what it does not know, and so do we"
    from_acados(ocp)
    ocp.constraints.cones = np.array([1])
    with pytest.raises(InputError, match=r"constraints\.cones cannot be carried over"):
        from_acados(ocp)


@pytest.mark.skipif(not BUNDLED, reason="it is about the bundled version")
def test_a_newer_field_on_an_older_ocp_is_not_guessed_at():
    ocp, *_ = pendulum(cost_scaling=np.ones(7))
    with pytest.raises(InputError, match=r"cost_scaling cannot .* has no such field"):
        from_acados(ocp)
    ocp, *_ = pendulum(newer=True)
    ocp.constraints.Jsh_0 = np.eye(1)  # which the current version would turn into idxsh_0
    with pytest.raises(InputError, match="Jsh_0 cannot be carried over"):
        from_acados(ocp)


def test_what_is_solved_otherwise_is_said():
    with pytest.warns(UserWarning, match="sim_method_num_steps differs among the stages"):
        assert from_acados(pendulum(sim_method_num_steps=[1, 1, 1, 2, 2, 3])[0]).integrator == RK4(
            3
        )
    ocp = CURRENT["integrated_cost"]()
    ocp.cost.W = np.ones((3, 3)) + np.eye(3)
    with pytest.warns(UserWarning, match="W is not diagonal"):
        from_acados(ocp)
    with pytest.raises(InputError, match=r"Expected an acados_template\.AcadosOcp; got dict"):
        from_acados({})


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_the_models_own_symbols_add_to_the_problem(symbols):
    ocp, angle, _, torque = pendulum(symbols)
    problem = from_acados(ocp)
    problem.constrain(torque * angle >= -ocp.model.p)
    assert_allclose(generate(problem).step([2.0, 0]).u, -0.1, atol=1e-6)
