"""A pendulum whose problem is put together from features, and IPOPT on the same, written anew."""

import itertools

import casadi as ca
import numpy as np

from forestep.gen import RK4, Collocation, Problem, Shrinking, Soft, Terminal

FEATURES = (
    *("final", "soft", "grid", "moves", "duration", "shrinking", "period"),
    *("integral", "delay", "rate", "table", "matrix", "tree"),
)
SAMPLE, STAGES, GRID, MOVES, DRAGS = 0.25, 6, [1, 1, 0.5, 2, 2, 3], 3, (0.1, 0.3)
START = np.array([1.0, 0.3])
KNOTS = np.linspace(-4, 4, 12)
SPRING = ca.interpolant("spring", "bspline", [KNOTS], np.tanh(KNOTS / 2))
WEIGHTS = np.array([[1.0, 0.2], [0.2, 0.5]])


def acceleration(features, angle, speed, torque, drag, gain):
    friction = 0.3 * SPRING(speed) if "table" in features else 0
    return gain * torque - ca.sin(angle) - drag * speed - friction


def effort(angle, speed, torque):
    return 4 * ca.sin(angle / 2) ** 2 + speed**2 + 0.5 * torque**2


def rig(*features):
    has = set(features).__contains__
    p = Problem("rig", SAMPLE, terminal=Terminal(cost=False), moves=MOVES if has("moves") else None)
    p.integrator = Collocation("radau", 4, 2) if has("rate") else RK4(3)
    p.grid = GRID if has("grid") else None
    p.horizon = Shrinking(STAGES) if has("shrinking") else None if has("grid") else STAGES
    angle = p.state("angle", start=START[0], period=2 * np.pi if has("period") else None)
    slow = {"min": -0.3, "soft": Soft(0.2, 3)} if has("soft") else {}
    speed = p.state("speed", start=START[1], **slow)
    torque, gain = p.input("torque", min=-1.2, max=1.2, start=0), p.parameter("gain", 1.0)
    drag = p.uncertain("drag", DRAGS) if has("tree") else DRAGS[0]
    acting = p.delayed(torque, 1) if has("delay") else torque
    p.ode(angle, speed)
    if has("rate"):
        p.equation(p.rate(speed) == acceleration(features, angle, speed, acting, drag, gain))
    else:
        p.ode(speed, acceleration(features, angle, speed, acting, drag, gain))
    p.minimize(effort(angle, speed, torque))
    if has("matrix"):
        p.minimize(0.1 * (ca.vertcat(torque, speed).T @ p.parameter("W", WEIGHTS))[0] ** 2)
    if has("integral"):
        p.integrate(speed**2 * ca.cos(angle) ** 2)
    if has("soft"):
        p.constrain(torque * gain + speed**2, max=0.1, soft=Soft(quadratic=2))
    if has("final"):
        p.final_constraint(ca.sin(angle / 2) ** 2 + speed**2 <= 0.2)
    if has("duration"):
        time = p.duration(min=0.5, max=4)
        p.final_cost(2 * (time - 1.8) ** 2)
        p.constrain(speed * time >= -1.5)
    return p


def optimum(features, x=START, stages=STAGES, gain=1.0, before=0.0):
    """(first input, objective, the stages' times)."""
    has, opti = set(features).__contains__, ca.Opti()
    lengths = np.array(GRID if has("grid") else [1] * stages)
    time = opti.variable() if has("duration") else SAMPLE * lengths.sum()
    y, u, drag, h = ca.MX.sym("y", 3), ca.MX.sym("u"), ca.MX.sym("drag"), ca.MX.sym("h")
    rate = [y[1], acceleration(features, y[0], y[1], u, drag, gain), (y[1] * ca.cos(y[0])) ** 2]
    rate, count = ca.Function("rate", [y, u, drag], [ca.vertcat(*rate)]), 12 if has("rate") else 3
    after = y
    for _ in range(count):
        slopes = [rate(after, u, drag)]
        for reach in (0.5, 0.5, 1):
            slopes.append(rate(after + reach * h / count * slopes[-1], u, drag))
        after = after + h / count / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    step = ca.Function("step", [y, u, drag, h], [after])

    def violation(value):
        slack = opti.variable()
        opti.subject_to([slack >= 0, slack >= value])
        return slack

    first, drags, cost = opti.variable(), DRAGS[: 1 + has("tree")], 0
    opti.subject_to(opti.bounded(-1.2, first, 1.2))
    for drag in drags:
        state, torque, own = ca.DM(x), before, 0
        for k, length in enumerate(lengths):
            late, torque = torque, first if k == 0 else torque
            if k > 0 and not (has("moves") and k >= MOVES):
                opti.subject_to(opti.bounded(-1.2, torque := opti.variable(), 1.2))
            stage = effort(state[0], state[1], torque)
            stage += has("matrix") * 0.1 * (WEIGHTS[0, 0] * torque + WEIGHTS[1, 0] * state[1]) ** 2
            if has("soft"):
                stage += 2 * ca.fmax(torque * gain + state[1] ** 2 - 0.1, 0) ** 2
            span = time * length / lengths.sum()
            end = step(ca.vertcat(state, 0), late if has("delay") else torque, drag, span)
            opti.subject_to((state := opti.variable(2)) == end[:2])
            opti.set_initial(state, x)
            if has("soft"):
                stage += 0.2 * (slack := violation(-0.3 - state[1])) + 3 * slack**2
            if has("duration"):
                opti.subject_to(state[1] * time >= -1.5)
            own += length * stage + has("integral") * end[2]
        if has("final"):
            opti.subject_to(ca.sin(state[0] / 2) ** 2 + state[1] ** 2 <= 0.2)
        cost += own / len(drags)
    if has("duration"):
        opti.subject_to(opti.bounded(0.5, time, 4))
        opti.set_initial(time, 1.8)
        cost += 2 * (time - 1.8) ** 2
    opti.minimize(cost)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, options)
    found = opti.solve()
    times = found.value(time) * np.cumsum([0, *lengths]) / lengths.sum()
    return found.value(first), found.value(opti.f), times


REFUSED = {
    frozenset({"grid", "shrinking"}): "grid fixes the horizon",
    frozenset({"duration", "shrinking"}): "their number is fixed",
    frozenset({"duration", "delay"}): "move by whole samples",
    frozenset({"grid", "delay"}): "jump within a stage",
}
PAIRS = list(itertools.combinations(FEATURES, 2))
