"""Seeded random plants for the soak. Each is stated twice: as a Problem, and as two CasADi
functions for the check in tests/c/soak/check.c, which owe nothing to forestep's model."""

import casadi as ca
import numpy as np

from forestep.gen import (
    RK4,
    Adaptive,
    Collocation,
    Critical,
    Kalman,
    MovingHorizon,
    Problem,
    Shrinking,
    Soft,
    Terminal,
)

# What a plant of each kind has for certain, and what it has half of the time.
KINDS = (
    ("tail change root", "soft mixed pair bumps"),
    ("tree discrete mixed soft", "change late pair region"),
    ("dae late", "change soft mixed kalman"),
    ("window change discrete", "soft root late pair"),
    ("critical discrete mixed", "change soft late"),
    ("grid moves final angle", "change soft pair bumps"),
    ("adaptive discrete bumps", "change soft mixed region extend tree"),
    ("batch kalman root", "change soft mixed final unsettled"),
)
SAMPLE, GRID, MOVES = 0.25, [1, 0.5, 2, 1], 2
RADAU = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])


class RandomPlant:
    """Its formulas are in variables of size 1, which the Problem has in random units."""

    def __init__(self, seed, index, attempt=0):
        self.random = random = np.random.default_rng([seed, index, attempt])
        certain, possible = (names.split() for names in KINDS[index % len(KINDS)])
        self.features = certain + [name for name in possible if random.random() < 0.5]
        has = self.has = self.features.__contains__
        self.nx, self.nu = 2 + (random.random() < 0.25), 1 + has("pair")
        self.x_unit, self.u_unit = (10 ** random.uniform(-2, 2, n) for n in (self.nx, self.nu))
        self.x_zero = self.x_unit * random.uniform(-3, 3, self.nx)
        self.u_zero = self.u_unit * random.uniform(-3, 3, self.nu)
        self.A = random.uniform(-0.3, 0.3, (self.nx,) * 2) + np.eye(self.nx, k=1)
        self.A -= random.uniform(0.2, 0.8) * np.eye(self.nx)
        self.bend, self.price = random.uniform(-0.6, 0.6, 2), 10 ** random.uniform(-2, 2)
        self.weights = 10 ** random.uniform(-1, 0.5, self.nx + self.nu + 1)
        count = 5 if has("critical") else 2 if has("tree") else 1
        self.gains = np.linspace(0.9, 1.1, count) if count > 1 else np.ones(1)
        self.limits = self._draw_limits()

    def _draw_limits(self):
        """Name -> (lower, upper, zero, unit, Soft or None), with the bounds in those units."""
        draw, has, limits = self.random.uniform, self.has, {}

        def soft():
            linear, quadratic = [(1, 0), (0, 1), (1, 1)][self.random.integers(3)]
            return (linear * draw(1, 10), quadratic * draw(1, 10)) if has("soft") else None

        for j, (zero, unit) in enumerate(zip(self.u_zero, self.u_unit, strict=True)):
            limits[f"u{j}"] = (-draw(0.7, 1.5), draw(0.7, 1.5), zero, unit, None)
            if has("change"):
                limits[f"change(u{j})"] = (-(most := draw(0.4, 1)), most, 0, unit, None)
        if not has("angle"):
            limits["x0"] = (-2, draw(0.9, 1.5), self.x_zero[0], self.x_unit[0], None)
        limits["x1"] = (-draw(0.5, 1), draw(0.5, 1), self.x_zero[1], self.x_unit[1], soft())
        if has("dae"):
            limits["z"] = (-1, 1, 0, 1, None)
        if has("mixed"):
            limits["mixed"] = (-np.inf, draw(0.2, 0.5), 0, 1, soft())
        if has("final"):
            limits["final"] = (-np.inf, draw(0.5, 1), 0, 1, None)
        return {
            name: (zero + unit * lower, zero + unit * upper, zero, unit, self._soft(price, unit))
            for name, (lower, upper, zero, unit, price) in limits.items()
        }

    def _soft(self, price, unit):
        return price and (self.price * price[0] / unit, self.price * price[1] / unit**2)

    def _plain(self, x, u):
        return (x - self.x_zero) / self.x_unit, (u - self.u_zero) / self.u_unit

    def _rate(self, x, u, acting, z, load, gain):
        x, u = self._plain(x, ca.vertcat(acting, u[1:, 0]))
        seen = ca.vertcat(ca.sin(x[0]), x[1:]) if self.has("angle") else x
        rate = self.A @ seen
        rate[0] += self.bend[0] * ca.tanh(x[1]) / 2 + (u[1] / 2 if self.has("pair") else 0)
        rate[-1] += gain * u[0] + load + self.bend[1] * (z if self.has("dae") else ca.sin(x[0]))
        if self.has("root"):
            rate[0] += 0.3 * (3**0.5 - ca.sqrt(x[0] + 3)) + 0.1 * x[0] * x[1]
        return self.x_unit * rate

    def _cost(self, x, u, change, goal):
        x, u = self._plain(x, u)
        miss = 2 * ca.sin((x[0] - goal) / 2) if self.has("angle") else x[0] - goal
        moved = change / self.u_unit[0] if self.has("change") else 0
        cost = ca.dot(self.weights, ca.vertcat(3 * miss, x[1:], u, moved) ** 2)
        return self.price * (cost + (0.2 * ca.sin(3 * u[0]) ** 2 if self.has("bumps") else 0))

    def _mixed(self, x, u, goal, gain):
        x, u = self._plain(x, u)
        return gain * u[0] * x[1] + 0.2 * u[0] ** 2 + 0.1 * goal

    def _final(self, x):
        x = (x - self.x_zero) / self.x_unit
        return ca.sin(x[0] / 2) ** 2 + x[1] ** 2

    def _bounds(self, name):
        if name not in self.limits:
            return {}
        lower, upper, _, _, soft = self.limits[name]
        return {"min": lower, "max": upper} | ({"soft": Soft(*soft)} if soft else {})

    def _empty_problem(self):
        has, p = self.has, Problem("plant", SAMPLE)
        if not (has("discrete") or has("unsettled")):
            p.integrator = Collocation("radau", 2, 1) if has("dae") else RK4(1)
        if has("grid"):
            p.grid, p.moves, p.terminal = GRID, MOVES, Terminal(cost=False)
        elif has("tail") or has("adaptive"):
            p.horizon = Adaptive(2, 6 if has("tail") else 4, tail=has("tail"))
        else:
            p.horizon = Shrinking(4) if has("batch") else 3
        if has("region") or has("extend"):
            p.terminal = "soft" if has("region") else "extend"
        if has("tree"):
            p.robust_horizon = [1, 2, 0]
        if has("critical"):
            p.scenarios = Critical(kept=3)
        if self.sensed:
            p.estimator = MovingHorizon(3) if has("window") else Kalman(gate=20)
        return p

    @property
    def sensed(self):
        return self.has("window") or self.has("kalman")

    def problem(self):
        has, p, states, inputs = self.has, self._empty_problem(), [], []
        for j, (zero, unit) in enumerate(zip(self.x_zero, self.x_unit, strict=True)):
            more = {"period": 2 * np.pi * unit} if has("angle") and j == 0 else {}
            more |= {"noise": 0.02 * unit} if self.sensed else {}
            start = zero + 0.5 * unit * (j == 0)
            states.append(p.state(f"x{j}", start=start, **self._bounds(f"x{j}"), **more))
        for j, zero in enumerate(self.u_zero):
            more = {"max_change": self.limits[f"change(u{j})"][1]} if has("change") else {}
            inputs.append(p.input(f"u{j}", start=zero, **self._bounds(f"u{j}"), **more))
        x, u, z = ca.vertcat(*states), ca.vertcat(*inputs), 0
        plain, goal = self._plain(x, u)[0], p.parameter("goal", 0.0)
        drift = {"drift": 0.005, "min": -1, "max": 1} if self.sensed else {}
        load = p.parameter("load", 0.0, **drift)
        p.operating_point("raised", {"goal": 0.3})
        gain = p.uncertain("gain", self.gains) if len(self.gains) > 1 else 1
        if has("dae"):
            z = p.algebraic("z", start=0.5, **self._bounds("z"))
            p.equation(ca.sinh(z) == plain[0])
        acting = p.delayed(inputs[0], 1) if has("late") else inputs[0]
        rate = self._rate(x, u, acting, z, load, gain)
        if has("discrete"):
            p.next(x, x + SAMPLE * rate)
        else:
            p.ode(x, rate)
        p.minimize(self._cost(x, u, p.change(inputs[0]) if has("change") else 0, goal))
        if has("mixed"):
            p.constrain(self._mixed(x, u, goal, gain), name="mixed", **self._bounds("mixed"))
        if has("final"):
            p.final_constraint(self._final(x), name="final", **self._bounds("final"))
        if self.sensed:
            p.measure("y", ca.vertcat(plain[0], plain[1] + 0.1 * plain[0] ** 2), noise=0.02)
        return p

    def _z(self, x):
        return ca.asinh((x[0] - self.x_zero[0]) / self.x_unit[0])

    def _sample(self, rate, x, h):
        """The next state. With collocation it is in terms of the stages' slopes, which come next,
        and then the map of which those are the fixed point."""
        slopes = ca.SX.sym("slopes", self.nx, 2 * self.has("dae"))
        if self.has("dae"):
            again = ca.vertcat(*(rate(x + h * slopes @ row) for row in RADAU))
            return x + h * slopes @ RADAU[1], ca.vec(slopes), again
        if self.has("discrete"):
            return x + h * rate(x), None, None
        count = 4 if self.has("unsettled") else 1
        for _ in range(count):
            k = [rate(x)]
            for reach in (0.5, 0.5, 1):
                k.append(rate(x + reach * h / count * k[-1]))
            x = x + h / count / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        return x, None, None

    def functions(self):
        """`edge` gives the next x, the cost and the limited values, and `leaf` the state of the
        terminal ingredients and the final constraint. Each is a column beside its slopes in
        v = (x, the previous u, u), and `data` is the goal, the load, the gain and the length."""
        has, nx, nu = self.has, self.nx, self.nu
        v, data = ca.SX.sym("v", nx + 2 * nu), ca.SX.sym("data", 4)
        x, before, u = v[:nx], v[nx : nx + nu], v[nx + nu :]
        goal, load, gain, length = ca.vertsplit(data)
        acting = before[0] if has("late") else u[0]
        after, slopes, again = self._sample(
            lambda at: self._rate(at, u, acting, self._z(at), load, gain), x, SAMPLE * length
        )
        values = {"x0": after[0], "x1": after[1], "z": self._z(after), "final": 0}
        values["mixed"] = self._mixed(x, u, goal, gain)
        for j in range(nu):
            values |= {f"u{j}": u[j], f"change(u{j})": u[j] - before[j]}
        cost = length * self._cost(x, u, u[0] - before[0], goal)
        edge = ca.vertcat(after, cost, *(values[name] for name in self.limits))
        edge = ca.horzcat(edge, ca.jacobian(edge, v))
        if has("dae"):
            inner = ca.SX.eye(2 * nx) - ca.jacobian(again, slopes)
            edge[:, 1:] += ca.jacobian(edge[:, 0], slopes) @ ca.solve(inner, ca.jacobian(again, v))
            found = ca.SX.zeros(2 * nx)
            for _ in range(18):  # the rate's slopes are bounded, and the step is short
                found = ca.substitute(again, slopes, found)
            edge = ca.substitute(edge, slopes, found)
        remembered = has("change") or has("moves")
        parts = [x, *has("late") * [before[0]], *has("dae") * [self._z(x)], *remembered * [before]]
        leaf = ca.vertcat(*parts, self._final(x))
        leaf = ca.horzcat(leaf, ca.jacobian(leaf, v))
        return [
            ca.Function(name, [v, data], [ca.densify(out.T)], {"cse": True})
            for name, out in (("edge", edge), ("leaf", leaf))
        ]

    def header(self, design):
        """What the C programs know of the plant. The scales are the design's, since the tolerance
        is in those."""
        has, scaling, nu = self.has, design.scaling, self.nu
        names = [row.name for row in design.model.rows]
        limits = [
            [names.index(name), *bounds, scaling.rows[names.index(name)], *(soft or (np.inf, 0))]
            for name, (*bounds, soft) in self.limits.items()
        ]
        order = list(self.limits)
        constants = {
            "LIMITS": len(order),
            "FINAL": order.index("final") if has("final") else -1,
            "MIXED": order.index("mixed") if has("mixed") else -1,
            "CHANGES": has("change"),
            "MOVES": MOVES if has("moves") else 1000,
            "TREES": 3 if has("tree") else 1,
            "CRITICAL": has("critical"),
            "SENSED": self.sensed,
            "REGION": has("region"),
            "BATCH": has("batch"),
            "OWN_INTEGRATOR": has("unsettled"),
        }
        arrays = {
            "x_zero": self.x_zero,
            "x_unit": self.x_unit,
            "u_zero": self.u_zero,
            "u_unit": self.u_unit,
            "v_scale": np.r_[scaling.scale[nu:][: self.nx], scaling.scale[:nu], scaling.scale[:nu]],
            "cost_scale": [scaling.cost],
            "gains": self.gains,
            "lengths": GRID if has("grid") else np.ones(design.choices.horizons[-1]),
        }
        lines = [f"#define {name} {int(value)}" for name, value in constants.items()]
        lines += [f"static const double {name}[] = {_braces(a)};" for name, a in arrays.items()]
        lines += [f"#define DECLARED_LIMITS {{{', '.join(map(_braces, limits))}}}", ""]
        return "\n".join(lines)


def _braces(values):
    return "{" + ", ".join(repr(float(each)).replace("inf", "INFINITY") for each in values) + "}"
