"""A Problem under construction, told in another tool's terms: flat vectors and numbered stages."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Problem
from forestep.gen.describe.declarations import Constraint
from forestep.gen.describe.expansion import expand
from forestep.gen.describe.problem import statement_of
from forestep.gen.describe.symbols import (
    EVERYWHERE,
    Span,
    column,
    limits,
    not_generable,
    opaque_part,
)
from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array
from forestep.study import Scenario

Block = tuple[str, tuple[int, int]]  # a variable's name and shape, as the source has them
Price = tuple[float, float]  # of a violation, and of its square


@dataclass(frozen=True, eq=False)
class Limit:
    """lower <= value <= upper at these stages of the source, whose last state is at stage N.

    A stage's soft limits cost their `price` times its weight. `bound` is for a variable's own.
    """

    stem: str
    index: int | None
    value: ca.SX
    lower: float
    upper: float
    stages: range
    price: Price | None = None
    bound: bool = False


def refusal(what: str, reason: str, remedy: str) -> InputError:
    """The error for a part of the source that forestep has no form for."""
    return InputError(f"{what} cannot be carried over: {reason}. {remedy}.")


def base_of(thing: object, name: str) -> Any:
    """The class of this name that the thing is an instance of, or None. Imports nothing."""
    return next((kind for kind in type(thing).__mro__[::-1] if kind.__name__ == name), None)


def steps_for(samples: float) -> int:
    """The length of a closed loop, for a horizon that spans this many samples."""
    return max(Scenario().steps, math.ceil(2 * samples))


def numbers(values: Any) -> Array:
    """A flat copy, column by column as CasADi has it, of numbers or of a do-mpc struct."""
    values = getattr(values, "cat", values)
    values = values.full() if isinstance(values, ca.DM) else values
    return np.array(values, dtype=float).ravel(order="F")


def called(function: ca.Function, arguments: Sequence[Any], what: str) -> ca.SX:
    """The function's result as a column, for flat SX arguments."""
    shaped = [ca.reshape(ca.SX(a), function.size_in(i)) for i, a in enumerate(arguments)]
    try:
        return ca.densify(ca.vec(ca.SX(expand(function, shaped)[0])))
    except RuntimeError:
        raise not_generable(what, opaque_part(function) or "a part with no scalar form") from None


def same(a: ca.SX, b: ca.SX) -> bool:
    """Whether two scalars are the same operations on the same symbols."""
    both = ca.cse(ca.vertcat(a, b))
    return bool(ca.is_equal(both[0], both[1], 1))


def identifier(name: str) -> str:
    """The nearest name that C can take."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:150]
    return (
        name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) else re.sub(r"^(?=\d|$)", "v", plain)
    )


class Draft:
    """`lengths` are the stages' in samples, and `weights` those of their soft limits, up to N."""

    def __init__(self, name: str, sample_time: float, lengths: Array, weights: Array) -> None:
        self.horizon, self.lengths, self._weights = len(lengths), lengths, weights
        name = re.sub(r"(?i)^(?=fs(_|$))", "the_", identifier(name))
        self.problem = Problem(name, sample_time, horizon=self.horizon)
        if (lengths != 1).any():
            self.problem.horizon, self.problem.grid = None, lengths.tolist()
        self.told = statement_of(self.problem)
        self.told.recedes = True
        self._limits: list[Limit] = []
        self._stems: dict[str, str] = {}

    def fresh(self, name: str) -> str:
        """A valid name like this one that is not taken."""
        name = identifier(name)
        while name in self.told.names:
            name += "_"
        return name

    def declare(
        self, kind: str, blocks: Sequence[Block], values: Array | None = None, suffix: str = ""
    ) -> ca.SX:
        """The symbols in one column. `values` are the starts, or the parameters' values."""
        symbols, done = [], 0
        for name, shape in blocks:
            size, label = shape[0] * shape[1], self.fresh(name + suffix)
            own, done = None if values is None else values[done : done + size], done + size
            if not size:
                continue
            if kind == "parameter" and own is not None:
                value = own.reshape(shape, order="F") if min(shape) > 1 else own
                symbols.append(ca.vec(self.problem.parameter(label, value)))
            else:
                declare = getattr(self.problem, kind)
                symbols.append(declare(label, size=size if size > 1 else None, start=own))
        return column(symbols)

    def by_stage(self, values: Array) -> ca.SX:
        """The value for the stage at hand. The last one holds onwards."""
        result = ca.SX(float(values[-1]))
        for k in reversed(range(len(values) - 1)):
            if not np.isclose(values[k], values[k + 1], rtol=1e-9, atol=0):
                result = ca.if_else(self.told.stage < k + 0.5, float(values[k]), result)
        return result

    def limit(self, new: Limit) -> None:
        """Limits come in the order of their stages. One that goes on from another joins it."""
        (lower,), (upper,) = limits(new.lower, new.upper, 1, new.stem)
        if not new.stages or not np.isfinite([lower, upper]).any():
            return
        new = replace(new, lower=lower, upper=upper)
        last = new.stages.start == self.horizon
        for i, old in enumerate(self._limits):
            if (
                (old.stages.stop, old.lower, old.upper) == (new.stages.start, lower, upper)
                and old.price == new.price
                and not (last and new.price)
                and same(old.value, new.value)
            ):
                stages = range(old.stages.start, new.stages.stop)
                self._limits[i] = replace(old if last else new, stages=stages)
                return
        self._limits.append(new)

    def finish(self) -> Problem:
        """The problem, with the limits that were collected."""
        solved = column([each.symbol for each in self.told.variables["algebraic"]])
        inputs = column([each.symbol for each in self.told.variables["input"]])
        for each in self._limits:
            if ca.depends_on(each.value, solved):
                self._place_solved(each)
            else:
                self._place(each, 0, ca.depends_on(each.value, inputs))
        check_size("constraints", len(self.told.constraints))
        return self.problem

    def _place_solved(self, limit: Limit) -> None:
        """What is solved for within a sample is held by the node at its end."""
        if not limit.value.is_symbolic():
            name = limit.stem if limit.index is None else f"{limit.stem}_{limit.index}"
            own = self.problem.algebraic(self.fresh(name))
            self.problem.equation(own - limit.value)
            limit = replace(limit, value=own, bound=True)
        self._place(limit, 1, on_input=False)

    def _place(self, limit: Limit, shift: int, on_input: bool) -> None:
        """The source's stage k is the node k + shift. The measured state has no limits."""
        first, end = (0, self.horizon - 1) if on_input else (1, self.horizon)
        nodes = np.arange(max(limit.stages.start + shift, first), limit.stages.stop + shift)
        if not nodes.size:
            return
        if limit.value.is_constant() and limit.lower <= float(limit.value) <= limit.upper:
            return
        final = limit.stages.start == self.horizon
        last = None if nodes[-1] == end else -1 if nodes[-1] == end - 1 and first else nodes[-1]
        span = Span(int(nodes[0]) * bool(nodes[0] > first), last and int(last))
        row = Constraint("", limit.value, limit.lower, limit.upper, final=final)
        row = row if final else replace(row, span=span)
        if limit.price is None:
            self._add(limit, row)
            return
        # A soft row counts for the samples of the stage that it begins, or else that it ends.
        factors = self._weights[nodes - shift] / (1 if final else self.lengths[nodes - first])
        if not factors.any():
            return
        if np.allclose(factors, factors[0], rtol=1e-9, atol=0):
            linear, quadratic = (float(factors[0] * each) for each in limit.price)
            self._add(limit, replace(row, soft=linear, quadratic=quadratic))
        else:
            self._add_weighted(limit, row, np.r_[np.full(nodes[0], factors[0]), factors])

    def _add_weighted(self, limit: Limit, row: Constraint, factors: Array) -> None:
        """A row has one price, so where the stages' differ, its violation is scaled instead."""
        linear, quadratic = (float(factors.max() * each) for each in limit.price or ())
        shares, scaled = (
            factors / factors.max(),
            replace(row, lower=-np.inf, upper=0.0, sided=False),
        )
        for side, beyond, end in (
            ("lower", limit.lower - limit.value, limit.lower),
            ("upper", limit.value - limit.upper, limit.upper),
        ):
            named = replace(limit, stem=f"{limit.stem}_{side}", bound=False)
            if np.isfinite(end) and linear:
                value = self.by_stage(shares) * beyond
                self._add(named, replace(scaled, expression=value, soft=linear))
            if np.isfinite(end) and quadratic:
                value, named = (
                    self.by_stage(shares**0.5) * beyond,
                    replace(named, stem=f"{named.stem}_squared"),
                )
                self._add(named, replace(scaled, expression=value, soft=0.0, quadratic=quadratic))

    def _add(self, limit: Limit, row: Constraint) -> None:
        if limit.bound and not row.final and self._bind(row):
            return
        if limit.stem not in self._stems:
            self._stems[limit.stem] = self.fresh(limit.stem)
            self.told.claim(self._stems[limit.stem])
        name = self._stems[limit.stem] + ("" if limit.index is None else f"[{limit.index}]")
        self.told.constraints.append(replace(row, name=name))

    def _bind(self, row: Constraint) -> bool:
        """Make the row its variable's bounds, if those are free and can say the same."""
        plain = row.soft is None and row.span == EVERYWHERE
        for kind in ("state", "algebraic", "input")[: 2 + plain]:
            variables = self.told.variables[kind]
            for i, each in enumerate(variables):
                free = not np.isfinite([each.lower, each.upper]).any()
                if free and ca.is_equal(each.symbol, row.expression):
                    kept = ("lower", "upper", "soft", "quadratic", "span")
                    variables[i] = replace(each, **{key: getattr(row, key) for key in kept})
                    return True
        return False
