"""Loops whose plant is not the model, is previewed, or is seen through sensors."""

import csv
import runpy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

from forestep.gen import Adaptive, Critical, Problem, Shrinking, generate
from forestep.runtime import InputError
from forestep.study import Delay, Scenario, simulate, sweep
from forestep.study.loop import run_loop
from forestep.study.peers.dompc import DoMpcAsItComes
from forestep.study.peers.nlp import Ipopt
from forestep.study.plant import Plant
from forestep.study.result_files import write_table

SENSED = runpy.run_path(str(ROOT / "tests/study/sensed.py"))
SCENARIO, textbook = SENSED["scenario"], SENSED["textbook"]
PRICES = [1, 3, 2, 1.5, 4, 1.2, 0.5, 2.5, 2.4]


@pytest.fixture
def rooms():
    return generate(SENSED["problem"])


@pytest.fixture
def store():
    p = Problem("store", 1.0, horizon=3)
    level, buy = p.state("level", min=0, max=1, start=0), p.input("buy", min=-1, max=1)
    price, kept = p.parameter("price", 1.0), p.parameter("kept", 1.0)
    p.next(level, kept * level + buy)
    p.minimize(price * buy)
    p.final_cost(0)
    return generate(p)


@pytest.mark.parametrize("advanced_step", [False, True])
def test_a_loop_has_the_textbook_estimates_of_the_true_plant(rooms, advanced_step):
    suns = 0.05 * np.sin(np.arange(40) / 3)
    scenario = replace(SCENARIO, previews={"sun": suns}, start=[1.2, 0.3])
    run = simulate(rooms, scenario, noise=True, advanced_step=advanced_step)
    x, heat, leak = np.array(run.x), np.ravel(run.u), np.array(run.true["leak"])
    assert leak.tolist() == [0.0] * 5 + [0.2] * 35 and run.true["sun"] == suns.tolist()
    after = x @ SENSED["A"][:2, :2].T + np.c_[0.5 * heat + leak, suns]
    assert_allclose(x[1:], after[:-1], atol=1e-12)
    assert_allclose((run.y - x @ SENSED["C"][:, :2].T).std(axis=0), [0.05, 0.1], rtol=0.3)
    estimate, spread, _ = textbook(run.y, heat, suns)
    assert_allclose(run.estimate, estimate, atol=1e-9)
    assert_allclose(run.spread, spread, rtol=1e-8)
    changes = np.diff(heat, prepend=0)
    assert run.cost == pytest.approx(((x[:, 0] - 0.5) ** 2 + 0.1 * changes**2).sum())
    error = np.sqrt(np.mean((estimate[:, 2] - leak) ** 2))
    assert run.accuracy["leak"]["rms_error"] == pytest.approx(error)


def test_the_scenario_replaces_only_the_noise_that_it_names(rooms):
    run = simulate(rooms, replace(SCENARIO, noise={"probe": 0}), noise=True)
    assert_allclose((run.y - run.x @ SENSED["C"][:, :2].T).std(axis=0), [0, 0.1], atol=0.03)
    assert_allclose(np.array(run.y)[:, 0], np.array(run.x)[:, 0])


def test_a_run_leaves_the_controller_as_it_was(rooms):
    before = simulate(rooms, SCENARIO)
    assert before.x[-1][0] == pytest.approx(0.5, abs=1e-3)
    simulate(rooms, Scenario(steps=5, changes={2: {"leak": 0.3}}, previews={"goal": [1, 2, 0]}))
    assert_allclose(simulate(rooms, SCENARIO).estimate, before.estimate, atol=1e-7)


def test_a_skipped_sample_is_predicted(rooms):
    run = simulate(rooms, Scenario(steps=6), delay=Delay(samples=1.5, blocking=True))
    assert run.estimate_status == ["estimated", "predicted"] * 3


def test_a_sweep_pools_the_estimates_and_the_reasons(rooms):
    with ThreadPoolExecutor(1) as thread:
        result = sweep(SENSED["problem"], SCENARIO, runs=3, progress=False, executor=thread)
    fixed, adaptive = result["variants"]
    leak = fixed["accuracy"]["leak"]
    assert leak["true"] == pytest.approx(0.2) and abs(leak["estimate"] - 0.2) < 2 * leak["spread"]
    assert fixed["reasons"] == {} and sum(adaptive["reasons"].values()) == pytest.approx(1)
    assert adaptive["reasons"]["start"] == pytest.approx(1 / 40)
    assert all(adaptive["reasons"][reason] >= 0.1 for reason in result["remedies"])


def test_a_preview_moves_along_for_us_and_for_the_peers(store):
    scenario = Scenario(steps=8, previews={"price": PRICES})
    run = simulate(store, scenario)
    assert_allclose(np.ravel(run.u), [1, -1, 0, 1, -1, 0, 1, -1], atol=1e-6)
    assert run.cost == pytest.approx(-2 - 2.5 - 2)
    peer = Ipopt(store, 3, 0, compiled=False)
    assert run_loop(peer, Plant(store, scenario)).cost == pytest.approx(run.cost, abs=1e-4)
    pytest.importorskip("do_mpc", reason="the `peers` extra is not installed")
    peer = DoMpcAsItComes(store, 3, 0)
    assert run_loop(peer, Plant(store, scenario)).cost == pytest.approx(run.cost, abs=1e-4)


def test_cost_and_violations_are_the_true_plants(store):
    true = {"price": 2 * np.array(PRICES), "kept": 0.9}
    run = simulate(store, Scenario(steps=2, previews={"price": PRICES}, true=true))
    assert run.cost == pytest.approx(2 - 6) and run.violations == {"level": pytest.approx(0.1)}


def test_the_plant_may_be_any_realisation_or_none():
    p = Problem("gains", 1.0, horizon=3)
    x, u = p.state("x", start=0), p.input("u", min=-5, max=5)
    gain = p.uncertain("gain", np.linspace(0.5, 1.5, 11))
    p.next(x, 0.5 * x + gain * u)
    p.constrain(gain * u <= 0.3, name="load")
    p.minimize((x - 1) ** 2 + 0.01 * u**2)
    controller = generate(p, scenarios=Critical(kept=3))
    run = simulate(controller, Scenario(steps=12, realisations=range(11)))
    x, u = np.ravel(run.x), np.ravel(run.u)
    assert_allclose((x[1:] - 0.5 * x[:-1]) / u[:-1], np.linspace(0.5, 1.5, 11))
    run = simulate(controller, Scenario(steps=1, true={"gain": 3.0}))
    assert run.violations["load"] == pytest.approx(3 * run.u[0][0] - 0.3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"true": {"leek": 1}}, "Did you mean 'leak'"),
        ({"true": [1.0]}, "dict by parameter name"),
        ({"true": {"leak": [0, np.nan]}}, "'leak' is NaN"),
        ({"previews": {"sun": []}}, "'sun' has 1 element"),
        ({"previews": {"leak": [0, 1]}}, "estimated, so it has no preview"),
        ({"previews": {"sun": [0]}, "changes": {3: {"sun": 1}}}, "both in `changes`"),
        ({"noise": {"air": 0.1}}, "Unknown noise 'air'"),
    ],
)
def test_a_wrong_scenario_is_refused(rooms, fields, message):
    with pytest.raises(InputError, match=message):
        simulate(rooms, Scenario(**fields))


def test_a_csv_file_has_the_estimates_and_no_formula(rooms, tmp_path):
    run = simulate(rooms, replace(SCENARIO, steps=7))
    run.write_csv(path := tmp_path / "run.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert [float(row["estimate.leak"]) for row in rows] == [each[2] for each in run.estimate]
    assert [float(row["true.leak"]) for row in rows] == run.true["leak"]
    assert "x.air [=K;'=1+1]" in rows[0]
    write_table(path, [["=1", "+a", "-b", "@c", "a\t=1", "a-b", -1.5, np.nan]])
    assert path.read_text() == "'=1,'+a,'-b,'@c,a\t'=1,a-b,-1.5,\n"


def test_cost_and_ise_are_measured_from_the_true_steady_state():
    """The steady state of x+ = x / 2 + u + d with u = 0 is 2 d, and that is the cheapest."""
    p = Problem("shifted", 1.0, horizon=4)
    x, u, d = p.state("x", start=1.0), p.input("u", min=-1, max=1), p.parameter("d", 0.0)
    p.next(x, x / 2 + u + d)
    p.minimize(u**2 + (x - p.steady(x)) ** 2)
    series = np.linspace(0, 1, 20)
    run = simulate(generate(p), Scenario(steps=20, true={"d": series}))
    errors = ((np.ravel(run.x) - 2 * series) ** 2).sum()
    assert_allclose([run.ise[0], run.cost], [errors, errors + np.sum(np.square(run.u))], rtol=1e-6)


def test_a_batch_of_one_measured_state_buys_when_the_preview_is_cheap():
    p = Problem("batch", 1.0, horizon=Shrinking(6))
    x, u = p.state("x", start=0, noise=0.01), p.input("u", min=0, max=1)
    p.ode(x, u)
    p.minimize(p.parameter("price", 1.0) * u + u**2)
    p.final_cost(10 * (x - 2) ** 2)
    p.measure("gauge", x, noise=0.01)
    run = simulate(generate(p), Scenario(steps=6, previews={"price": [5, 0] * 3}))
    assert_allclose(np.ravel(run.u), [0, 20 / 31] * 3, atol=1e-6)  # the least 3 u² + 10 (3 u - 2)²


def test_a_sensor_reads_a_discrete_model_s_algebraic_variable_at_the_present_state():
    p = Problem("rooted", 1.0, horizon=4)
    x, u, z = p.state("x", start=2, noise=0.01), p.input("u"), p.algebraic("z", start=1)
    p.equation(z + z**3 == x)
    p.next(x, x - 0.3 * z + u)
    p.minimize((x - 1) ** 2 + p.change(u) ** 2)
    p.measure("y", z, noise=0.01)
    run = simulate(generate(p, backend="standalone"), Scenario(steps=8))
    assert np.ptp(run.x) > 0.5
    np.testing.assert_allclose(run.estimate, run.x, atol=1e-8)


def test_an_angle_on_another_turn_costs_the_same_and_follows_a_fast_ramp_on_the_tail():
    p = Problem("rotor", 0.1, horizon=Adaptive(3, 20))
    angle, speed = p.state("angle", start=2.5, period=2 * np.pi), p.state("speed", start=0)
    torque, goal = p.input("torque", min=-3, max=3), p.parameter("goal", 3.0)
    p.ode(angle, speed)
    p.ode(speed, torque - speed)
    p.minimize((angle - goal) ** 2 + 0.1 * speed**2 + 0.05 * p.change(torque) ** 2)
    controller = generate(p, backend="standalone")
    near, far = (simulate(controller, Scenario(start=[2.5 + k * np.pi, 0])) for k in (0, -4))
    assert_allclose([far.cost, *far.ise], [near.cost, *near.ise], rtol=1e-6)
    ramp = simulate(controller, Scenario(previews={"goal": 3 + 0.08 * np.arange(80)}))
    assert ramp.reason.count("tail") > 30


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_previews_count_from_the_measurement_under_a_delay(delay):
    p = Problem("wall", 1.0, horizon=6)
    x, u = p.state("x", start=0), p.input("u", min=-2, max=2, start=0)
    cap, push = p.parameter("cap", 1.0), p.parameter("push", 0.0)
    p.next(x, x + u + push)
    p.constrain(x <= cap)
    p.minimize((x - 2) ** 2 + 0.01 * u**2)
    p.measure("y", x + push, noise=0.01)
    controller = generate(p, backend="standalone")
    ahead = {"cap": [1] * 4 + [0.5] * 3 + [0.8] * 5, "push": [0] * 5 + [0.5, 0.2] + [0] * 5}
    late = Delay(samples=delay, compensate=True)
    run = simulate(controller, Scenario(steps=12, previews=ahead), delay=late)
    assert_allclose(np.ravel(run.x)[3:], ahead["cap"][3:], atol=1e-7)
    assert_allclose(run.estimate, run.x, atol=1e-7)
    assert run.violations == {}

    plans = []
    for before in (delay, 0, 8):  # the delay may be set before the preview, or after it
        controller.reset()
        controller.settings = replace(controller.settings, delay=before)
        controller.set_parameters({"push": [0.1, 0.2, 0.3, -0.4, 0.5, 0]})
        controller.settings = replace(controller.settings, delay=delay)
        plans.append(controller.step([0.0]).plan.u)
    assert_allclose(plans[1:], [plans[0]] * 2, atol=1e-9)
