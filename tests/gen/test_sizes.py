"""A size beyond its limit is refused at once, and a long build says what it does."""

import re

import casadi as ca
import pytest
from support import pendulum

from forestep.gen import RK4, Adaptive, Collocation, Problem, design, generate, progress
from forestep.runtime import InputError, Settings
from forestep.study import Scenario, sweep

HUGE = 10**8


def empty():
    return Problem("plant", 1.0)


def wide(size, points=0):
    p = empty()
    x, u, r = p.state("x", size=size), p.input("u"), p.parameter("r", 0)
    p.next(x, 0.5 * x + u)
    p.minimize(ca.sumsqr(x - r))
    for k in range(points):
        p.operating_point(f"p{k}", {"r": k})
    return p


TOO_LARGE = {
    "100,000,000 substeps": lambda: RK4(HUGE),
    "about 1e30 substeps": lambda: Collocation(substeps=10**30),
    "100,000,000 states": lambda: empty().state("x", size=HUGE),
    "2,000 states": lambda: empty().input(ca.MX.sym("u", 2000)),
    "1,001 states": lambda: wide(1000),
    "10,001 parameters": lambda: empty().parameter("r", [0] * 10_001),
    "10,001 constraints": lambda: empty().constrain(ca.SX.sym("x", 10_001), max=1),
    "1,001 operating points": lambda: wide(1, points=1001),
    "1,001 realisations": lambda: empty().realisations([[0]] * 1001),
    "100,000,000 robust horizons": lambda: design(pendulum(), robust_horizon=range(HUGE)),
    "100,000,000 stages": lambda: Adaptive(3, HUGE),
    "5,001 stages": lambda: design(pendulum(), horizon=5001),
    "megabytes": lambda: design(wide(500), horizon=5000),
    "megabytes of": lambda: generate(pendulum(), horizon=Adaptive(1, 5000), backend="acados"),
    "numbers in the terminal": lambda: design(wide(200, points=500)),
    "201 characters": lambda: Problem("p" * 201, 1.0),
    "100,000,000 path steps": lambda: Settings(path_steps=HUGE),
    "100,000,000 steps": lambda: Scenario(steps=HUGE),
    "100,000,000 runs": lambda: sweep(pendulum(), runs=HUGE),
}


@pytest.mark.parametrize("words", TOO_LARGE)
def test_it_is_refused_with_the_limit_and_a_remedy(words):
    with pytest.raises(InputError, match=rf"{words}.*, and the limit is [\d,]+\. \w"):
        TOO_LARGE[words]()


def test_a_long_build_shows_its_stages(monkeypatch, capfd, tmp_path):
    monkeypatch.setattr(progress, "_LATE", 0.0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.1)
    generate(wide(2), horizon=3, backend="standalone", out=tmp_path)
    out, err = capfd.readouterr()
    stages = re.findall(r"(?m)^plant: (.*) \(\d+ s so far\)$", err)
    assert list(dict.fromkeys(stages)) == ["designing", "generating C", "compiling"]
    assert out == "" and stages.count("compiling") > 1
