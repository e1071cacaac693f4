"""Every row of the table of conflicts is refused in its words, and the manual holds the table."""

import re

import pytest
from support import ROOT

from forestep.gen import (
    RK4,
    Adaptive,
    Ball,
    Collocation,
    Critical,
    Problem,
    Shrinking,
    Terminal,
    generate,
)
from forestep.gen.describe.conflicts import CONFLICTS, as_markdown
from forestep.gen.describe.request import describe
from forestep.runtime import InputError, Settings
from forestep.study import Scenario, simulate


class Lag(Problem):
    """A first-order lag."""

    def __init__(self, discrete=False):
        super().__init__("lag", 0.5)
        self.x, self.u = self.state("x", start=1), self.input("u", min=-1, max=1)
        (self.next if discrete else self.ode)(self.x, self.u - 0.5 * self.x)
        self.minimize((self.x - self.parameter("goal", 0.0)) ** 2 + self.u**2)

    def tied_to(self, value):
        self.equation((z := self.algebraic("z")) == value)
        return z

    def counter(self, value):
        self.next(count := self.state("count", start=0), value)
        return count

    def load(self):
        return self.uncertain("load", [0, 0.1, 0.2])

    def having(self, **options):
        for name, value in options.items():
            setattr(self, name, value)
        return self


def options(*declared, discrete=False, backend="standalone", **given):
    """An attempt that gets no further than the checks before the design."""

    def attempt():
        p = Lag(discrete).having(**{k: v for k, v in given.items() if k in Problem.__slots__})
        for declare in declared:
            declare(p)
        describe(p, backend=backend, **{k: given[k] for k in given.keys() - Problem.__slots__})

    return attempt


def previewed(name, **scenario):
    p = Lag().having(horizon=3)
    bias = p.parameter("bias", 0.0, drift=0.1)
    p.minimize(p.duration(min=1, max=2))
    p.measure("gauge", p.x + bias, noise=0.1)
    controller = generate(p, backend="standalone")
    simulate(controller, Scenario(steps=2, previews={name: [0, 1]}, **scenario))


def final(p):
    p.final_constraint(p.x <= 1)


def integral(p):
    p.integrate(p.x**2)


FEW = Critical(kept=2)


def kept_between(discrete=False, **limits):
    p = Lag(discrete)
    p.constrain(p.x, between=True, **limits)
    describe(p)


ATTEMPTS = {
    ("between", "next"): [lambda: kept_between(discrete=True, max=2)],
    ("between", "equality"): [lambda: kept_between(min=1, max=1)],
    ("between", "steady only"): [lambda: kept_between(max=2, steady_only=True)],
    ("grid", "horizon"): [
        options(grid=[1, 2], horizon=each) for each in (3, Adaptive(), Shrinking(2))
    ],
    ("grid", "mixed dynamics"): [
        options(lambda p: p.minimize(p.delayed(p.u, 1) ** 2), grid=[1, 2]),
        options(lambda p: p.tied_to(p.x), grid=[1, 2], discrete=True),
    ],
    ("fractional grid", "next"): [options(grid=[1, n], discrete=True) for n in (1.5, 101)],
    ("duration", "horizon"): [options(Lag.duration, horizon=h) for h in (Adaptive(), Shrinking(2))],
    ("duration", "next"): [options(Lag.duration, discrete=True)],
    ("duration", "terminal"): [options(Lag.duration, terminal=t) for t in ("hard", Terminal(P=1))],
    ("duration", "extend"): [options(Lag.duration, terminal="extend")],
    ("shrinking", "extend"): [options(horizon=Shrinking(2), terminal="extend")],
    ("grid", "extend"): [options(grid=[1, 2], terminal="extend")],
    ("final constraint", "extend"): [options(final, terminal="extend")],
    ("final constraint", "adaptive"): [options(final, horizon=Adaptive())],
    ("next", "rate"): [options(lambda p: p.rate(p.x), discrete=True)],
    ("next", "integrator"): [options(integrator=RK4(), discrete=True)],
    ("rk4", "algebraic"): [options(lambda p: p.tied_to(p.x), integrator=RK4())],
    ("period", "bounds"): [options(lambda p: p.state("turn", period=1, min=0))],
    ("delayed", "algebraic"): [
        options(lambda p: p.delayed(p.tied_to(p.x), 1)),
        options(lambda p: p.delayed(p.rate(p.x), 1)),
        options(lambda p: p.delayed(p.load(), 1)),
    ],
    ("dynamics", "change"): [
        options(lambda p: p.counter(p.change(p.u))),
        options(lambda p: p.tied_to(p.steady(p.x))),
    ],
    ("integrate", "change"): [options(lambda p: p.integrate(p.change(p.u) ** 2))],
    ("final cost", "input"): [options(lambda p: p.final_cost(p.u**2))],
    ("final constraint", "input"): [options(lambda p: p.final_constraint(p.u <= 1))],
    ("measure", "input"): [options(lambda p: p.measure("meter", p.u, noise=1))],
    ("jumping algebraic", "input"): [options(lambda p: p.constrain(p.tied_to(p.u) * p.u <= 1))],
    ("lagging algebraic", "next"): [
        options(lambda p: p.constrain(p.tied_to(p.x) * p.x <= 1), discrete=True)
    ],
    ("flowing algebraic", "next"): [options(lambda p: p.counter(p.tied_to(p.x)))],
    ("critical", "steady"): [
        options(Lag.load, lambda p: p.constrain(p.x <= p.steady(p.x) + 1), scenarios=FEW)
    ],
    ("critical", "region"): [
        options(Lag.load, scenarios=FEW, terminal=Terminal(region=Ball([1, 2, 3])))
    ],
    ("critical", "without"): [options(Lag.load, scenarios=FEW, without=["retargeting"])],
    ("single", "backend"): [options(precision="single", backend=b) for b in ("hpipm", "acados")],
    ("acados", "tree"): [options(Lag.load, backend="acados")],
    ("acados", "implicit cost"): [
        options(integral, integrator=Collocation(), backend="acados"),
        options(integral, lambda p: p.tied_to(p.x), backend="acados"),
        options(lambda p: p.minimize(p.tied_to(p.x) ** 2), discrete=True, backend="acados"),
    ],
    ("single", "tolerance"): [options(precision="single", settings=Settings(tolerance=1e-9))],
    ("solver", "without"): [options(settings=Settings(solver="feasible"), without=["feasible"])],
    ("acados", "solver"): [
        options(settings=Settings(**each), backend="acados")
        for each in ({"solver": "interior"}, {"traditional": 1e-3}, {"rps": 0.5})
    ],
    ("previews", "drift"): [lambda: previewed("bias")],
    ("previews", "changes"): [lambda: previewed("goal", changes={1: {"goal": 1}})],
    ("previews", "duration"): [lambda: previewed("goal")],
}


@pytest.mark.parametrize("pair", CONFLICTS, ids=" with ".join)
def test_it_is_refused_with_its_reason_and_remedy(pair):
    row = CONFLICTS[pair]
    words = re.sub("<.*?>", ".+", re.escape(f"{row.reason} {row.remedy}"))
    assert ATTEMPTS[pair]
    for attempt in ATTEMPTS[pair]:
        with pytest.raises(InputError, match=f"^{words}$"):
            attempt()


def test_the_manual_holds_exactly_the_table():
    page = (ROOT / "docs/conflicts.md").read_text(encoding="utf-8")
    assert page[page.index("|") :] == as_markdown(), "Paste the result of as_markdown() there."
