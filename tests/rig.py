"""A pendulum whose problem is put together from features. rig_reference.py has the same, anew."""

import itertools

import casadi as ca
import numpy as np

from forestep.gen import (
    RK4,
    Adaptive,
    Collocation,
    Critical,
    Kalman,
    Problem,
    Shrinking,
    Soft,
    Terminal,
)

FEATURES = (
    *("final", "soft", "grid", "moves", "duration", "shrinking", "period"),
    *("integral", "delay", "rate", "table", "matrix", "tree"),
)
SAMPLE, STAGES, GRID, MOVES, DRAGS = 0.25, 6, [1, 1, 0.5, 2, 2, 3], 3, (0.1, 0.3)
LONGEST, LOADS, KEPT = 16, (-0.04, -0.02, 0.0, 0.02, 0.04), 3  # for the tail, and for Critical
TORQUE, FLOOR = 1.2, -0.35  # the hard limits: on the size of the torque, and below the speed
START = np.array([1.0, 0.3])
KNOTS = np.linspace(-4, 4, 12)
SPRING = ca.interpolant("spring", "bspline", [KNOTS], np.tanh(KNOTS / 2))
WEIGHTS = np.array([[1.0, 0.2], [0.2, 0.5]])


def acceleration(features, angle, speed, torque, drag, gain):
    friction = 0.3 * SPRING(speed) if "table" in features else 0
    return gain * torque - ca.sin(angle) - drag * speed - friction


def effort(angle, speed, torque):
    return 4 * ca.sin(angle / 2) ** 2 + speed**2 + 0.5 * torque**2


def is_curved(features):
    """Whether the floor is a nonlinear constraint. Otherwise it is the speed's bound."""
    return "curved" in features or "soft" in features


def curve(speed):
    """It rises, and is concave near the floor, so its linearisation overstates the room there."""
    return speed - 2 * speed**2 + 2 * speed**3


def rig(*features):
    """Beside FEATURES, it knows "floor", "curved", "between", "critical", "tail", "estimator"."""
    has = set(features).__contains__
    p = Problem("rig", SAMPLE, terminal=Terminal(cost=False), moves=MOVES if has("moves") else None)
    p.integrator = Collocation("radau", 4, 2) if has("rate") else RK4(3)
    p.grid = GRID if has("grid") else None
    p.horizon = Shrinking(STAGES) if has("shrinking") else None if has("grid") else STAGES
    if has("tail"):
        p.horizon = Adaptive(3, LONGEST, tail=True)
    noise, period = 0.02 if has("estimator") else None, 2 * np.pi if has("period") else None
    angle = p.state("angle", start=START[0], period=period, noise=noise)
    between = {"between": True} if has("between") else {}
    bound = {"min": FLOOR, **between} if has("floor") and not is_curved(features) else {}
    slow = {"min": -0.3, "soft": Soft(0.2, 3)} if has("soft") else bound
    speed = p.state("speed", start=START[1], noise=noise, **slow)
    if has("floor") and is_curved(features):
        p.constrain(curve(speed), min=curve(FLOOR), name="floor", **between)
    if has("estimator"):
        p.measure("encoder", angle, noise=0.002)
        p.measure("tachometer", speed, noise=0.002)
        p.estimator = Kalman(spread=0.02)
    torque, gain = p.input("torque", min=-TORQUE, max=TORQUE, start=0), p.parameter("gain", 1.0)
    drag = p.uncertain("drag", DRAGS) if has("tree") else DRAGS[0]
    acting = p.delayed(torque, 1) if has("delay") else torque
    if has("critical"):
        acting, p.scenarios = acting + p.uncertain("load", LOADS), Critical(kept=KEPT)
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


REFUSED = {
    frozenset({"grid", "shrinking"}): "grid fixes the horizon",
    frozenset({"duration", "shrinking"}): "their number is fixed",
    frozenset({"duration", "delay"}): "move by whole samples",
    frozenset({"grid", "delay"}): "jump within a stage",
}
PAIRS = list(itertools.combinations(FEATURES, 2))
