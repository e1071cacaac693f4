"""A linear plant with sensors, for which a textbook Kalman filter is the reference."""

import casadi as ca
import numpy as np

from forestep.gen import Adaptive, Kalman, Problem
from forestep.study import Scenario

problem = Problem("rooms", sample_time=5.0, horizon=Adaptive(2, 12))
air = problem.state("air", start=1.0, noise=0.01, unit="=K;=1+1")
wall = problem.state("wall", start=0.0, noise=0.02)
heat = problem.input("heat", min=-3, max=3, start=0.0)
leak = problem.parameter("leak", 0.0, drift=0.01)
sun, goal = problem.parameter("sun", 0.0), problem.parameter("goal", 0.5)
problem.next(air, 0.8 * air + 0.1 * wall + 0.5 * heat + leak)
problem.next(wall, 0.2 * air + 0.7 * wall + sun)
problem.minimize((air - goal) ** 2 + 0.1 * problem.change(heat) ** 2)
problem.measure("probe", air, noise=0.05)
problem.measure("mean", ca.sum1(ca.vertcat(air, wall)) / 2, noise=0.1)
problem.estimator = Kalman(spread=0.5, gate=30)
scenario = Scenario(steps=40, true={"leak": [0.0] * 5 + [0.2]})

A, C = np.array([[0.8, 0.1, 1], [0.2, 0.7, 0], [0, 0, 1]]), np.array([[1, 0, 0], [0.5, 0.5, 0]])


def textbook(ys, heats, suns):
    """By sample: the estimate, its standard deviations, and the innovation."""
    x, P, rows = np.array([1.0, 0, 0]), 0.25 * np.eye(3), []
    for y, u, p in zip(np.array(ys, dtype=float), heats, suns, strict=True):
        seen, innovation = ~np.isnan(y), y - C @ x
        H, R = C[seen], np.diag(np.array([0.05, 0.1])[seen] ** 2)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + gain @ innovation[seen], P - gain @ H @ P
        rows.append((x, np.sqrt(P.diagonal()), innovation))
        x, P = A @ x + [0.5 * u, p, 0], A @ P @ A.T + np.diag([0.01, 0.02, 0.01]) ** 2
    return map(np.array, zip(*rows, strict=True))
