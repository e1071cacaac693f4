"""A random problem has one answer, however its variables, cost and absent limits are written."""

import functools

import casadi as ca
import numpy as np
import pytest
from declared import Declared
from support import first_step

from forestep.gen import design, generate

NX, NU = 3, 2
NV = NX + NU
CHANGES = {
    "plain": {},
    "rescaled": {"rescale": True},
    "shifted": {"shift": True},
    "reordered": {"reorder": True},
    "tiny_cost": {"cost": 1e-9},
    "huge_cost": {"cost": 1e9},
    "limit_1e9": {"no_limit": 1e9},
    "limit_1e20": {"no_limit": 1e20},
    "all_tiny": {"rescale": True, "shift": True, "reorder": True, "cost": 1e-6, "no_limit": 1e20},
    "all_huge": {"rescale": True, "shift": True, "reorder": True, "cost": 1e6, "no_limit": 1e9},
}


class RandomPlant:
    """A seeded nonlinear plant in v = (x, u), declared to forestep as w = scale * (v + shift).

    The cost's reference is no steady state, so the steady state depends on every weight.
    """

    def __init__(self, seed, rescale=False, shift=False, reorder=False, cost=1.0, no_limit=np.inf):
        random = np.random.default_rng(seed)
        self.linear = np.c_[
            0.4 * random.normal(size=(NX, NX)) - np.eye(NX), random.normal(size=(NX, NU))
        ]
        self.inner = 0.7 * random.normal(size=(NX, NV))
        self.weights, self.reference = random.uniform(0.2, 2, NV), random.uniform(-0.6, 0.6, NV)
        self.weights[NX:] /= 10
        self.states = random.uniform(-1, 1, (6, NX))
        self.lower = np.array([-np.inf, -1.5, -np.inf, -0.7, -0.7])
        self.upper = np.array([np.inf, 1.5, 1.5, 0.7, np.inf])

        powers = random.permutation(np.r_[-6, 6, random.uniform(-6, 6, NV - 2)])
        shifts = random.choice([-1, 1], NV) * 10 ** random.uniform(1, 3, NV)
        self.scale, self.shift = 10 ** (rescale * powers), shift * shifts
        self.x_order = np.roll(np.arange(NX), reorder * random.integers(1, NX))
        self.u_order = NX + np.roll(np.arange(NU), int(reorder))
        self.cost, self.no_limit = cost, no_limit

    def rate(self, v):
        return ca.DM(self.linear) @ v + 0.3 * ca.sin(ca.DM(self.inner) @ v)

    def terms(self, v):
        return ca.DM(self.weights) * (v - self.reference) ** 2

    def row(self, v):
        return v[NX] ** 2 + v[NX + 1] ** 2 + 0.2 * v[0]

    def written(self, v):
        return self.scale * (v + self.shift)

    def declare(self, p, suffix="", final=True):
        low, high = (self.written(side) for side in (self.lower, self.upper))
        # Where the units make 1e9 a value that the variable can take, it cannot mean "no limit".
        far = np.where(
            self.scale * (1 + abs(self.shift)) < 1e-3 * self.no_limit, self.no_limit, np.inf
        )
        low, high = np.where(low == -np.inf, -far, low), np.where(high == np.inf, far, high)
        w, start = {}, self.written(np.zeros(NV))
        for i in [*self.x_order, *self.u_order]:
            add = p.state if i < NX else p.input
            w[i] = add(f"w{i}{suffix}", min=low[i], max=high[i], start=start[i])
        v = ca.vertcat(*(w[i] / self.scale[i] - self.shift[i] for i in range(NV)))
        for i in self.x_order:
            p.ode(w[i], self.scale[i] * self.rate(v)[i])
        unit = self.scale[0]
        p.constrain(unit * self.row(v), min=-far[0], max=unit * 0.8, name=f"effort{suffix}")
        p.minimize(self.cost * ca.sum1(self.terms(v)))
        if final:
            p.final_cost(self.cost * ca.sum1(self.terms(v)[:NX]))
        return p

    def problem(self, final=True):
        return self.declare(Declared("random", 0.2, horizon=10 if final else None), final=final)

    def measured(self, x):
        return self.written(np.r_[x, np.zeros(NU)])[self.x_order]

    def read(self, x, u):
        """v from states and inputs as they were declared."""
        w = np.empty(NV)
        w[self.x_order], w[self.u_order] = x, u
        return w / self.scale - self.shift


@functools.cache
def answers(seed, substeps=None):
    """IPOPT's for the plain problem, by default with the substeps that the design gives that."""
    plant = RandomPlant(seed)
    problem = plant.problem()
    substeps = substeps or design(problem).integrator.substeps
    return [problem.solve(x, substeps=substeps) for x in plant.states]


@functools.cache
def steady_state(seed):
    plant, v = RandomPlant(seed), ca.SX.sym("v", NV)
    nlp = {"x": v, "f": ca.sum1(plant.terms(v)), "g": ca.vertcat(plant.rate(v), plant.row(v))}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    solver = ca.nlpsol("steady", "ipopt", nlp, {"print_time": False, "ipopt": options})
    found = solver(lbx=plant.lower, ubx=plant.upper, lbg=[0] * NX + [-np.inf], ubg=[0] * NX + [0.8])
    assert solver.stats()["success"]
    return found["x"].full().ravel()


def assert_same_inputs(controller, plant, seed):
    for x, (u, objective) in zip(plant.states, answers(seed), strict=True):
        step = first_step(controller, plant.measured(x))
        assert step.status == "solved", (x, step.message)
        assert plant.read(plant.measured(x), step.u)[NX:] == pytest.approx(u, abs=1e-5)
        assert step.objective / plant.cost == pytest.approx(objective, rel=1e-5)


def test_the_random_problems_meet_their_limits():
    """Else the tests below would say nothing of limits."""
    plant, inputs = RandomPlant(0), np.array([u for u, _ in answers(0)])
    rows = [plant.row(np.r_[x, u]) for x, u in zip(plant.states, inputs, strict=True)]
    assert np.isclose(abs(inputs), 0.7).any() and np.isclose(rows, 0.8).any()


@pytest.mark.parametrize(
    ("change", "seed", "backend"),
    [
        (change, 0, "standalone")
        for change in ("rescaled", "shifted", "reordered", "huge_cost", "limit_1e9")
    ]
    + [("all_tiny", 1, "standalone"), ("all_huge", 2, "hpipm")],
)
def test_the_inputs_do_not_depend_on_how_the_problem_is_written(change, seed, backend):
    plant = RandomPlant(seed, **CHANGES[change])
    assert_same_inputs(generate(plant.problem(), backend=backend), plant, seed)


def test_no_limit_can_be_set_as_a_large_number_at_run_time():
    plant = RandomPlant(0)
    controller = generate(plant.problem(), backend="standalone")
    assert_same_inputs(controller, plant, 0)
    for far in (1e9, 1e20, np.inf):
        controller.set_limits("w2", min=-far)
        controller.set_limits("w4", max=far)
        controller.set_limits("effort", min=-far)
        assert_same_inputs(controller, plant, 0)


@pytest.mark.parametrize(
    ("change", "seed"), [*((change, 3) for change in CHANGES), ("all_tiny", 4)]
)
def test_the_steady_state_does_not_depend_on_how_the_problem_is_written(change, seed):
    plant = RandomPlant(seed, **CHANGES[change])
    found = design(plant.problem(final=False)).as_dict()["steady_state"]
    assert plant.read(found["x"], found["u"]) == pytest.approx(steady_state(seed), abs=1e-6)


def pair(seeds, weights, final):
    """Two plants that share nothing but a problem."""
    plants = [RandomPlant(seed, cost=w) for seed, w in zip(seeds, weights, strict=True)]
    problem = Declared("pair", 0.2, horizon=10)
    for plant, suffix in zip(plants, "ab", strict=True):
        plant.declare(problem, suffix, final)
    return plants, problem


def test_the_inputs_with_weights_1e12_apart():
    (heavy, light), problem = pair((0, 1), (1e12, 1), final=True)
    controller = generate(problem, backend="standalone")
    for k, x in enumerate(np.c_[heavy.states, light.states]):
        step = first_step(controller, x)
        assert step.status == "solved", (k, step.message)
        assert step.u == pytest.approx(np.r_[answers(0, 8)[k][0], answers(1, 8)[k][0]], abs=1e-5)


@pytest.mark.parametrize("weights", [(1e12, 1), (1e-6, 1e6)], ids=str)
def test_the_steady_state_with_weights_1e12_apart(weights):
    found = design(pair((3, 4), weights, final=False)[1]).as_dict()["steady_state"]
    first, second = steady_state(3), steady_state(4)
    assert found["x"] == pytest.approx(np.r_[first[:NX], second[:NX]], abs=1e-6)
    assert found["u"] == pytest.approx(np.r_[first[NX:], second[NX:]], abs=1e-6)
