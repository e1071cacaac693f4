"""Four coupled tanks with two uncertain valve splits, hit by level pulses.

Example 3 of Mdoe, Krishnamoorthy and Jäschke (2023); constants from Raff et al. (2006).
"""

import casadi as ca

from forestep.gen import RK4, Adaptive, Ball, Problem, Terminal
from forestep.study import Scenario


def quad_tank(soft: float | None = None) -> Problem:
    """The plant with hard level limits, or with soft ones at this cost per centimetre."""
    p = Problem("quad_tank", sample_time=10.0, integrator=RK4(substeps=2))
    x1 = p.state("x1", min=7.5, max=28, start=28, unit="cm", soft=soft)
    x2 = p.state("x2", min=7.5, max=28, start=28, unit="cm", soft=soft)
    x3 = p.state("x3", min=14.2, max=28, start=14.2, unit="cm", soft=soft)
    x4 = p.state("x4", min=4.5, max=21.3, start=21.3, unit="cm", soft=soft)
    u1 = p.input("u1", min=0, max=60, start=43.4, unit="ml/s")
    u2 = p.input("u2", min=0, max=60, start=35.4, unit="ml/s")
    g1 = p.uncertain("g1", values=[0.45, 0.40, 0.35])
    g2 = p.uncertain("g2", values=[0.45, 0.40, 0.35])

    # fmax keeps a trial point with an empty tank inside the model's domain.
    q1, q2, q3, q4 = (
        area * ca.sqrt(2 * 981 * ca.fmax(level, 1e-6))
        for area, level in ((0.233, x1), (0.242, x2), (0.127, x3), (0.127, x4))
    )
    p.ode(x1, (q3 - q1 + g1 * u1) / 50.27)
    p.ode(x2, (q4 - q2 + g2 * u2) / 50.27)
    p.ode(x3, ((1 - g2) * u2 - q3) / 28.27)
    p.ode(x4, ((1 - g1) * u1 - q4) / 28.27)

    p.minimize((x1 - 14) ** 2 + (x2 - 14) ** 2 + 0.01 * (p.change(u1) ** 2 + p.change(u2) ** 2))
    p.horizon = Adaptive(min=5, max=20)
    radii = [30.43, 19.99, 12.12, 27.04, 31.77, 31.57, 23.69, 26.63, 30.97]
    p.terminal = Terminal("hard", Q=1.5, R=1, region=Ball(radii), linear=False)
    return p


problem = quad_tank()
scenario = Scenario(
    steps=150,
    realisations=[4, 0, 8, 2, 6, 1, 5, 7, 3, 8, 4, 2, 0, 7, 5, 6, 1],
    pulses={50: [28, 14, 28, 21.3], 100: [28, 14, 14.2, 21.3]},
)
