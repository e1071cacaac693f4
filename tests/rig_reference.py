"""The rig's plant and its optimal plans, from its declarations alone.

Nothing here comes from forestep: no model, scaling, integrator or design. A realisation is a pair
(drag, load). `pending` lists the (torque, samples) that act before a new input can.
"""

import functools

import casadi as ca
import numpy as np
from rig import (
    DRAGS,
    FLOOR,
    GRID,
    LOADS,
    MOVES,
    SAMPLE,
    STAGES,
    START,
    TORQUE,
    WEIGHTS,
    acceleration,
    effort,
)

POINTS = 10  # at which a sample is looked at, for a limit that holds between samples


def realisations(features):
    """In the order of the grid, in which the first declared varies fastest."""
    loads = LOADS if "critical" in features else [0.0]
    return [(drag, load) for load in loads for drag in DRAGS[: 1 + ("tree" in features)]]


@functools.cache
def _stepper(table, substeps):
    """(state, torque, realisation, time) -> the state after RK4, and the integrated cost."""
    y, u, w, time = ca.SX.sym("y", 2), ca.SX.sym("u"), ca.SX.sym("w", 2), ca.SX.sym("time")

    def rate(y):
        change = acceleration(["table"] * table, y[0], y[1], u + w[1], w[0], 1.0)
        return ca.vertcat(y[1], change, (y[1] * ca.cos(y[0])) ** 2)

    after, h = ca.vertcat(y, 0), time / substeps
    for _ in range(substeps):
        slopes = [rate(after)]
        for reach in (0.5, 0.5, 1):
            slopes.append(rate(after + reach * h * slopes[-1]))
        after = after + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function("step", [y, u, w, time], [after[:2], after[2]])


def advance(features, x, pending, realisation):
    """The true plant, which is accurate to 1e-9 over a sample."""
    step = _stepper("table" in features, 24)
    for torque, samples in pending:
        x = step(x, torque, realisation, SAMPLE * samples)[0].full().ravel()
    return np.array(x)


class Reference:
    """IPOPT on a tree that branches at its root, with the steps that the rig's integrator takes.

    overrun: the share of the last stage that lies beyond the end of a batch.
    """

    def __init__(self, features, stages, branches, floor=None, overrun=0.0):
        self.has, self.floor = set(features).__contains__, floor
        self.lengths = np.array(GRID if self.has("grid") else [1] * stages)
        self.shares = self.lengths - overrun * (np.arange(len(self.lengths)) == stages - 1)
        self.step = _stepper(self.has("table"), 12 if self.has("rate") else 3)
        opti = self.opti = ca.Opti()
        self.before = opti.parameter()
        self.starts, self.values = opti.parameter(2, branches), opti.parameter(2, branches)
        self.weights = opti.parameter(branches)
        self.time = opti.variable() if self.has("duration") else ca.MX(SAMPLE * self.lengths.sum())
        self.torques, self.states, self.slacks, self.excesses = [], [], [], []
        self.first = self._new_torque()
        cost = sum(self.weights[b] * self._branch(b) for b in range(branches))
        if self.has("duration"):
            opti.subject_to(opti.bounded(0.5, self.time, 4))
            cost += 2 * (self.time - 1.8) ** 2
        opti.minimize(cost)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
        opti.solver("ipopt", {"print_time": False}, options | {"max_iter": 200})

    def _new_torque(self):
        self.torques.append(torque := self.opti.variable())
        self.opti.subject_to(self.opti.bounded(-TORQUE, torque, TORQUE))
        return torque

    def _keep(self, excess):
        """A hard limit."""
        self.excesses.append(excess)
        self.opti.subject_to(excess <= 0)

    def _defined(self, value, inequality=False):
        """A variable, with the value that a simulation gives it."""
        variable = self.opti.variable(value.numel())
        self.opti.subject_to(
            [variable >= 0, variable >= value] if inequality else variable == value
        )
        self.states.append((variable, ca.fmax(value, 0) if inequality else value))
        return variable

    def _branch(self, b):
        has, state, torque, cost = self.has, self.starts[:, b], self.before, 0
        for k, (length, share) in enumerate(zip(self.lengths, self.shares, strict=True)):
            late, held = torque, has("moves") and k >= MOVES
            torque = self.first if k == 0 else torque if held else self._new_torque()
            angle, speed = ca.vertsplit(state)
            stage = effort(angle, speed, torque)
            stage += has("matrix") * 0.1 * (WEIGHTS[0, 0] * torque + WEIGHTS[1, 0] * speed) ** 2
            if has("soft"):
                stage += 2 * ca.fmax(torque + speed**2 - 0.1, 0) ** 2
            after = functools.partial(
                self.step, state, late if has("delay") else torque, self.values[:, b]
            )
            span = self.time * share / self.lengths.sum()
            end, integral = after(span)
            state = self._defined(end)
            if has("soft"):
                slack = self._defined(-0.3 - state[1], inequality=True)
                stage += 0.2 * slack + 3 * slack**2
            if self.floor is not None and not (has("delay") and k == 0):  # no input has a say there
                self._keep(self.floor - state[1])
                for point in range(1, POINTS) if has("between") else ():
                    self._keep(self.floor - after(span * point / POINTS)[0][1])
                if has("duration") and k == 0:  # the input acts for a sample, whatever the stage
                    self._keep(self.floor - after(SAMPLE)[0][1])
            if has("duration"):
                self._keep(-1.5 - state[1] * self.time)
            cost += length * stage + has("integral") * integral
        if has("final"):
            self._keep(ca.sin(state[0] / 2) ** 2 + state[1] ** 2 - 0.2)
        return cost

    def pose(self, starts, values, weights, before):
        """Each branch has its own start, since the realisations part during a delay."""
        self.opti.set_value(self.starts, np.transpose(starts))
        self.opti.set_value(self.values, np.transpose(values))
        self.opti.set_value(self.weights, weights)
        self.opti.set_value(self.before, before)

    @functools.cached_property
    def _simulation(self):
        """(torque, time, parameters) -> all variables, cost and excess of a plan that holds it."""
        opti, torque, time = self.opti, ca.MX.sym("torque"), ca.MX.sym("time")
        given = [(each, torque) for each in self.torques] + [(self.time, time)] * self.has(
            "duration"
        )
        variables, values = map(list, zip(*given, *self.states, strict=True))
        results = [opti.x, opti.f, ca.mmax(ca.vertcat(-1, *self.excesses))]
        _, results = ca.substitute_inplace(variables, values, results, False)
        return ca.Function("held", [torque, time, opti.p], results)

    def _held(self, torque, time):
        return self._simulation(torque, time, self.opti.value(self.opti.p))

    def cost_of_holding(self, torque, time):
        """Infinite if that plan crosses a hard limit."""
        _, cost, excess = self._held(torque, time)
        return float(cost) if excess <= 0 else np.inf

    def solve(self):
        """(first input, objective, the stages' times), from the plan without any torque."""
        self.opti.set_initial(self.opti.x, self._held(0.0, 1.8)[0])
        found = self.opti.solve()
        times = found.value(self.time) * np.cumsum([0, *self.shares]) / self.lengths.sum()
        return found.value(self.first), found.value(self.opti.f), times

    def is_feasible(self):
        try:
            self.solve()
        except RuntimeError:
            if self.opti.return_status() != "Infeasible_Problem_Detected":
                raise
            return False
        return True


def optimum(features, x=START, stages=STAGES):
    """The solution at the first sample."""
    values = realisations(features)
    reference = Reference(features, stages, len(values), FLOOR if "floor" in features else None)
    reference.pose([x] * len(values), values, [1 / len(values)] * len(values), 0.0)
    return reference.solve()
