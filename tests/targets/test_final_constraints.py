"""The steady state keeps the final constraints that leave one possible."""

import pytest

from forestep.gen import Problem, design, generate


def trolley(sprung=False, **bounds):
    """It may rest anywhere for free, unless a spring pulls it to zero."""
    p = Problem("trolley", 0.5, horizon=10)
    x, v = p.state("x", start=0, **bounds), p.state("v", start=0)
    u = p.input("u", min=-9, max=9)
    p.ode(x, v)
    p.ode(v, u - sprung * x)
    p.minimize(v**2 + u**2)
    return p, x, v


def steady(p):
    return design(p).as_dict()["steady_state"]["x"]


@pytest.mark.parametrize("bounds", [{}, {"min": -20, "max": 20}], ids=["free", "bounded"])
def test_staying_at_the_goal_is_free_for_any_goal(bounds):
    p, x, _ = trolley(**bounds)
    p.final_constraint(x == p.parameter("goal", 5.0))
    controller = generate(p, backend="standalone")
    for goal in (5.0, -3.0):
        controller.set_parameters({"goal": goal})
        step = controller.step([goal, 0])
        assert step.status == "solved" and "old_target" not in step.fallbacks
        assert [step.objective, step.u[0]] == pytest.approx([0, 0], abs=1e-6)
        assert controller.target().x == pytest.approx([goal, 0], abs=1e-6)


def test_staying_anywhere_beyond_a_line_is_free():
    p, x, _ = trolley()
    p.final_constraint(x >= 5)
    controller = generate(p, backend="standalone")
    step = controller.step([8.0, 0])
    assert controller.target().x == pytest.approx([5, 0], abs=1e-6)
    assert [step.objective, step.u[0]] == pytest.approx([0, 0], abs=1e-6)


def test_the_runtime_designs_what_the_design_would():
    def sprung(least):
        p, x, _ = trolley(sprung=True)
        p.final_constraint(x - p.parameter("least", least), min=0, name="end")
        return p

    controller = generate(sprung(1.0), backend="standalone")
    for least in (2.0, -1.0):
        controller.set_parameters({"least": least})
        target, designed = controller.target(), design(sprung(least)).as_dict()
        assert target.x == pytest.approx([max(least, 0), 0], abs=1e-6)
        assert target.linear_term == pytest.approx(designed["linear_term"], rel=1e-4, abs=1e-6)
        assert controller.step([0.0, 0.0]).status == "solved"
    controller.set_limits("end", min=2)
    controller.set_parameters({"least": 0.5})
    assert controller.target().x == pytest.approx([2.5, 0], abs=1e-6)


def test_a_final_constraint_that_allows_no_rest_is_left_out():
    p, x, v = trolley(sprung=True)
    p.final_constraint(v == 1)
    p.final_constraint(x == 5)
    assert steady(p) == pytest.approx([5, 0], abs=1e-6)


@pytest.mark.parametrize(("sprung", "place"), [(False, 5), (True, 0)])
def test_a_soft_one_only_chooses_among_equals(sprung, place):
    p, x, _ = trolley(sprung, min=-20, max=20)
    p.final_constraint(x == 5, soft=1.0)
    assert steady(p) == pytest.approx([place, 0], abs=1e-6)


def test_a_plant_whose_only_state_has_to_end_somewhere():
    p = Problem("store", 1.0, horizon=5)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2)
    p.ode(x, u)
    p.minimize(u**2)
    p.final_constraint(x - p.parameter("goal", 5.0) == 0)
    controller = generate(p, backend="standalone")
    for goal in (5.0, 2.5):
        controller.set_parameters({"goal": goal})
        step = controller.step([0.0])
        assert [step.u[0], step.objective] == pytest.approx([goal / 5, goal**2 / 5], abs=1e-6)
