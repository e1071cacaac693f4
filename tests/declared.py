"""An IPOPT reference that is built from the user's declarations alone.

It listens to the calls on a Problem, and shares nothing with what forestep makes of them: no model,
scaling, integrator or design. It takes chains of ODEs or maps with no designed terminal cost.
"""

import casadi as ca
import numpy as np

from forestep.gen import Problem


class Declared(Problem):
    """A Problem that also keeps its own notes, and can be solved from them."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.notes = {kind: [] for kind in ("x", "u", "p", "rows", "costs", "finals")}
        self.rates, self.previous, self.discrete, self.solver = {}, {}, False, None

    def _note(self, kind, symbol, **given):
        for i, each in enumerate(ca.vertsplit(symbol)):
            values = {k: np.resize(v, symbol.numel())[i] for k, v in given.items() if v is not None}
            self.notes[kind].append({"value": each, **values})
        return symbol

    def state(self, name, *, min=None, max=None, soft=None, **more):
        symbol = super().state(name, min=min, max=max, soft=soft, **more)
        return self._note("x", symbol, min=min, max=max, soft=soft)

    def input(self, name, *, min=None, max=None, max_change=None, start=None, **more):
        symbol = super().input(name, min=min, max=max, max_change=max_change, start=start, **more)
        if max_change is not None:
            self._note("rows", self.change(symbol), min=-np.array(max_change), max=max_change)
        return self._note("u", symbol, min=min, max=max, start=start)

    def parameter(self, name, value, **more):
        return self._note("p", super().parameter(name, value, **more), start=value)

    def change(self, input):
        change = super().change(input)
        for each, moved in zip(ca.vertsplit(input), ca.vertsplit(change), strict=True):
            (self.previous[each.name()],) = (s for s in ca.symvar(moved) if s.name() != each.name())
        return change

    def ode(self, state, rate):
        super().ode(state, rate)
        self._equations(state, rate)

    def next(self, state, value):
        super().next(state, value)
        self._equations(state, value)
        self.discrete = True

    def _equations(self, states, values):
        states, values = (ca.vertcat(*v) if isinstance(v, list) else v for v in (states, values))
        self.rates |= {states[i].name(): ca.SX(values)[i] for i in range(states.numel())}

    def minimize(self, cost):
        super().minimize(cost)
        self.notes["costs"].append(cost)

    def final_cost(self, cost):
        super().final_cost(cost)
        self.notes["finals"].append(cost)

    def constrain(self, expression, *, min=None, max=None, soft=None, **more):
        super().constrain(expression, min=min, max=max, soft=soft, **more)
        self._note("rows", expression, min=min, max=max, soft=soft)

    def _build(self, table, substeps):
        x, u, p = (ca.vertcat(ca.SX(0, 1), *(v["value"] for v in self.notes[k])) for k in "xup")
        before = [self.previous.get(each.name(), ca.SX.sym("unused")) for each in u.nonzeros()]
        known = [x, u, ca.vertcat(*before), p]
        rate = ca.Function(
            "f", [x, u, p], [ca.vertcat(*(self.rates[s.name()] for s in x.nonzeros()))]
        )
        after, h = rate(x, u, p) if self.discrete else x, self.sample_time / substeps
        for _ in range(0 if self.discrete else substeps):
            slopes = [rate(after, u, p)]
            for reach in (0.5, 0.5, 1):
                slopes.append(rate(after + reach * h * slopes[-1], u, p))
            after = after + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

        count = self.horizon
        xs, us = ca.SX.sym("xs", x.numel(), count), ca.SX.sym("us", u.numel(), count)
        x0, u0 = ca.SX.sym("x0", x.numel()), ca.SX.sym("u0", u.numel())

        def at(k, expression):
            states, inputs = ca.horzcat(x0, xs), ca.horzcat(u0, us, us[:, -1])
            values = [states[:, k], inputs[:, k + 1], inputs[:, k], table[min(k, len(table) - 1)]]
            return ca.Function("part", known, [ca.SX(expression)])(*values)

        def sides(note):
            return note.get("min", -np.inf), note.get("max", np.inf)

        cost = sum(at(k, sum(self.notes["costs"])) for k in range(count))
        cost += at(count, sum(self.notes["finals"]))
        rows = [(e, 0, 0) for k in range(count) for e in ca.vertsplit(at(k, after) - xs[:, k])]
        slacks = []
        for note in self.notes["rows"] + [v for v in self.notes["x"] if "soft" in v]:
            on_input, (low, high) = ca.depends_on(note["value"], u), sides(note)
            for k in range(count) if on_input else range(1, count + 1):
                value = at(k, note["value"])
                if "soft" in note:
                    slacks.append(slack := ca.SX.sym("slack"))
                    rows += [(value + slack, low, np.inf), (value - slack, -np.inf, high)]
                    cost += note["soft"] * slack
                elif not value.is_constant():  # a parameter has switched it off
                    rows.append((value, low, high))
        boxes = [(-np.inf, np.inf) if "soft" in v else sides(v) for v in self.notes["x"]] * count
        boxes += [sides(v) for v in self.notes["u"]] * count + [(0, np.inf)] * len(slacks)
        values, low, high = zip(*rows, strict=True)
        self.limits = {"lbg": low, "ubg": high} | dict(
            zip(("lbx", "ubx"), zip(*boxes, strict=True), strict=True)
        )
        nlp = {"x": ca.veccat(xs, us, *slacks), "p": ca.vertcat(x0, u0), "f": cost}
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 1e-12}
        options = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
        self.solver = ca.nlpsol("declared", "ipopt", nlp | {"g": ca.vertcat(*values)}, options)

    def solve(self, x, previous=None, table=None, substeps=8):
        """(first input, objective) from the state held constant, or None if IPOPT fails.

        `table` has the parameters by stage. It and the substeps count in the first call only.
        """
        if self.solver is None:
            declared = [[v["start"] for v in self.notes["p"]]]
            substeps = getattr(self.integrator, "substeps", None) or substeps
            self._build(declared if table is None else table, substeps)
        starts = [v.get("start", 0.0) for v in self.notes["u"]]
        previous = starts if previous is None else previous
        guess = np.r_[np.tile(x, self.horizon), np.tile(previous, self.horizon)]
        guess = np.pad(guess, (0, len(self.limits["lbx"]) - len(guess)))
        found = self.solver(x0=guess, p=np.r_[x, previous], **self.limits)
        if not self.solver.stats()["success"]:
            return None
        return found["x"].full().ravel()[len(x) * self.horizon :][: len(starts)], float(found["f"])
