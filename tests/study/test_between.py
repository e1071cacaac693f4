"""`simulate` warns of a hard limit that the plant crosses between two samples."""

import re

import numpy as np
import pytest
from scipy.linalg import expm

from forestep.gen import Problem, generate
from forestep.study import Delay, Scenario, simulate

STEPS = 8
FINE = expm(np.array([[0, 1, 0], [-16, -0.4, 16], [0, 0, 0]]) / 1000)[:2]
WARNING = r"crosses the limit '(\w+)' by (\S+) between the samples of steps (\d+) .* between=True"


def spring(kind, sample_time=1.0):
    """A sprung mass near its end stop, with two or three samples to a swing."""
    p = Problem("spring", sample_time, horizon=10)
    bound = {"max": 1} if kind in ("bound", "soft", "discrete", "late") else {}
    x = p.state("x", start=0, soft=100 if kind == "soft" else None, **bound)
    v, u = p.state("v", start=0), p.input("u", min=-2, max=2, start=0)
    p.minimize((x - 1) ** 2 + 0.01 * u**2)
    if kind == "discrete":
        a = expm(np.array([[0, 1, 0], [-16, -0.4, 16], [0, 0, 0]]))
        for row, state in zip(a, (x, v), strict=False):
            p.next(state, row[0] * x + row[1] * v + row[2] * u)
        return p
    p.ode(x, v)
    p.ode(v, 16 * ((p.delayed(u, 1) if kind == "late" else u) - x) - 0.4 * v)
    if kind == "dae":
        p.equation(p.algebraic("z", max=2) == 2 * x)
    if kind == "tree":
        p.constrain(x + p.uncertain("share", [0.1, 0.2, 0.3]) * u <= 1.2, name="mixed")
    return p


@pytest.mark.parametrize(
    ("kind", "name", "crossing", "delay", "plant"),
    [
        ("bound", "x", lambda x, u: x - 1, 0, "model"),
        ("bound", "x", lambda x, u: x - 1, 0, "accurate"),
        ("bound", "x", lambda x, u: x - 1, 0.25, "model"),
        ("late", "x", lambda x, u: x - 1, 0, "model"),
        ("dae", "z", lambda x, u: 2 * x - 2, 0, "model"),
        ("tree", "mixed", lambda x, u: x + 0.2 * u - 1.2, 0, "model"),
    ],
)
def test_the_warning_has_the_exact_crossing(kind, name, crossing, delay, plant):
    controller = generate(spring(kind), backend="standalone")
    with pytest.warns(UserWarning, match=WARNING) as caught:
        run = simulate(controller, Scenario(steps=STEPS, plant=plant), delay=Delay(samples=delay))
    late = np.zeros(round(1000 * (delay + (kind == "late"))))
    now, crossed = np.zeros(2), []
    for held in np.r_[late, np.repeat(np.ravel(run.u), 1000)][: 1000 * STEPS]:
        now = FINE @ np.r_[now, held]
        crossed.append(crossing(now[0], held))
    named, amount, step = re.search(WARNING, str(caught[-1].message)).groups()
    peaks = np.reshape(crossed, (STEPS, -1)).max(axis=1)
    assert named == name and float(amount) == pytest.approx(peaks[int(step)], rel=1e-2)
    if not run.violations:
        assert float(amount) == pytest.approx(peaks.max(), rel=1e-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "time"), [("soft", 1), ("discrete", 1), ("bound", 0.01)])
def test_no_warning_without_a_hard_crossing(kind, time):
    simulate(generate(spring(kind, time), backend="standalone"), Scenario(steps=60))


@pytest.mark.filterwarnings("error")
def test_a_crossing_that_the_samples_show_is_not_repeated():
    p = Problem("lag", 1.0, horizon=5)
    x, u = p.state("x", max=1, start=0), p.input("u", min=-1, max=1)
    p.ode(x, 0.5 * (u - x))
    p.minimize((x - 1) ** 2 + u**2)
    assert simulate(generate(p, backend="standalone"), Scenario(steps=6, start=[5])).violations
