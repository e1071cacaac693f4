"""What a Problem has been told so far, before it is checked as a whole."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import Array

from .conflicts import conflict
from .expansion import expand
from .options import Gershgorin
from .symbols import (
    EVERYWHERE,
    Span,
    Translator,
    Variable,
    column,
    not_generable,
    opaque_part,
    stack,
    symbol_name,
)

KINDS = ("state", "input", "algebraic", "parameter", "uncertain")
_COUNTED_AS = dict.fromkeys(KINDS[:3], "states, inputs and algebraic variables")
_COUNTED_AS |= {"parameter": "parameters", "uncertain": "uncertain parameters"}


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= expression <= upper, for one scalar."""

    name: str
    expression: ca.SX
    lower: float
    upper: float
    soft: float | None = None  # the linear price of a violation; None if it is hard
    quadratic: float = 0.0
    sided: bool = True  # False for a comparison of two expressions, kept as their difference
    steady_only: bool = False
    final: bool = False
    span: Span = EVERYWHERE
    between: bool = False  # it holds between the samples too


@dataclass(frozen=True, eq=False)
class Measurement:
    """One sensor. `noise` is the standard deviation of its error."""

    name: str
    expression: ca.SX
    noise: Any
    unit: str = ""
    period: float | None = None


@dataclass(eq=False)
class Statement:
    """Declarations and equations in the order given."""

    variables: dict[str, list[Variable]] = field(default_factory=lambda: {k: [] for k in KINDS})
    translator: Translator = field(default_factory=Translator)
    names: set[str] = field(default_factory=set)
    dynamics: dict[str, ca.SX] = field(default_factory=dict)
    discrete: set[str] = field(default_factory=set)  # the states whose dynamics are a next value
    unmeasured: list[Variable] = field(default_factory=list)  # states that the controller keeps
    delays: list[tuple[ca.SX, list[Variable]]] = field(default_factory=list)  # latest value first
    rates: dict[str, Variable] = field(default_factory=dict)  # algebraic, by their state's name
    residuals: list[ca.SX] = field(default_factory=list)
    costs: list[ca.SX] = field(default_factory=list)
    integrands: list[ca.SX] = field(default_factory=list)
    regularisers: list[ca.SX] = field(default_factory=list)
    finals: list[ca.SX] = field(default_factory=list)
    gershgorin: Gershgorin | None = None
    duration: Variable | None = None
    constraints: list[Constraint] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    grid: list[tuple[Array, Array] | None] = field(default_factory=list)
    combinations: tuple[list[Any], Array] | None = None
    points: dict[str, dict[str, Any]] = field(default_factory=dict)
    previous: dict[str, ca.SX] = field(default_factory=dict)
    targets: dict[str, ca.SX] = field(default_factory=dict)
    # Only importers use the rest.
    stage: ca.SX = field(default_factory=lambda: ca.SX.sym("stage"))  # for costs and constraints
    preview: dict[str, Array] = field(default_factory=dict)  # that a new controller is given
    recedes: bool = False  # final constraints stand for a terminal region, not for an arrival

    def claim(self, *names: str) -> None:
        """Refuse a name that is taken."""
        for i, name in enumerate(names):
            if name in self.names or name in names[:i]:
                raise InputError(f"The name {name!r} is declared twice. Rename one of the two.")
        self.names.update(names)

    def check_room(self, kind: str, count: int) -> None:
        """Refuse this many more variables if they are too many, before any is made."""
        what = _COUNTED_AS[kind]
        present = sum(len(self.variables[k]) for k in KINDS if _COUNTED_AS[k] == what)
        if kind in KINDS[:3]:
            present += len(self.unmeasured) + len(self.rates)
        check_size(what, present + count)

    def rate(self, state: Variable) -> ca.SX:
        """The symbol for a state's derivative."""
        if state.name not in self.rates:
            self.check_room("algebraic", 1)
            name = f"rate({state.name})"
            self.rates[state.name] = Variable(name, ca.SX.sym(name))
        return self.rates[state.name].symbol

    def delayed(self, values: ca.SX, samples: int) -> ca.SX:
        """The values that many samples ago. Each is handed down a line of unmeasured states."""
        for kind in ("algebraic", "uncertain"):
            rates = list(self.rates.values()) if kind == "algebraic" else []
            for each in self.variables[kind] + rates:
                if ca.depends_on(values, each.symbol):
                    raise conflict("delayed", "algebraic", f"the {kind} variable {each.name!r}")
        if samples == 0:
            return values
        elements = ca.vertsplit(values)
        self.check_room("state", sum(max(samples - len(self._line(e)), 0) for e in elements))
        results = []
        for value in elements:
            if not (line := self._line(value)):
                self.delays.append((value, line))
            label = value.name() if value.is_symbolic() else f"expression {len(self.unmeasured)}"
            while len(line) < samples:
                name = f"delayed({label}, {len(line) + 1})"
                name += "'" * len(self.unmeasured) * (name in self.dynamics)
                self.dynamics[name] = line[-1].symbol if line else value
                self.discrete.add(name)
                line.append(Variable(name, ca.SX.sym(name)))
                self.unmeasured.append(line[-1])
            results.append(line[samples - 1].symbol)
        return column(results)

    def _line(self, value: ca.SX) -> list[Variable]:
        return next((line for each, line in self.delays if ca.is_equal(each, value, 8)), [])

    def before(self, variable: Variable) -> ca.SX:
        """The symbol for an input's previous value."""
        return self.previous.setdefault(variable.name, ca.SX.sym(f"previous({variable.name})"))

    def target(self, variable: Variable) -> ca.SX:
        """The symbol for a variable's steady value."""
        return self.targets.setdefault(variable.name, ca.SX.sym(f"steady({variable.name})"))

    def expression(self, given: Any, what: str) -> ca.SX:
        """An SX column from an expression or a CasADi Function."""
        if isinstance(given, ca.Function):
            return self._call(given, what)
        return self.translator.to_sx(given, what)

    def scalar(self, given: Any, what: str) -> ca.SX:
        """As `expression`, for a single value."""
        value = self.expression(given, what)
        if value.numel() != 1:
            raise InputError(f"{what} has {value.numel()} elements. Sum them into one.")
        return value

    def find(self, symbols: Any, kinds: tuple[str, ...], method: str) -> list[Variable]:
        """The variables that a symbol or a vector of symbols stands for."""
        known = {v.symbol.element_hash(): v for kind in kinds for v in self.variables[kind]}
        wanted = f"{method}() takes a symbol that this problem's {' or '.join(kinds)}() returned"
        if isinstance(symbols, str):
            raise InputError(f"{wanted}, not the name {symbols!r}.")
        elements = ca.vertsplit(self.translator.to_sx(symbols, f"The argument of {method}()"))
        for element in elements:
            if element.element_hash() not in known:
                raise InputError(f"{wanted}; got {element}.")
        return [known[element.element_hash()] for element in elements]

    def add_dynamics(self, states: Any, given: Any, discrete: bool) -> None:
        """Record the equations of one or more states."""
        chosen = self.find(states, ("state",), "next" if discrete else "ode")
        what = f"The equation of {chosen[0].name!r}"
        values = self.expression(given, what)
        if values.numel() != len(chosen):
            raise InputError(f"{what} has {values.numel()} elements for {len(chosen)} states.")
        for state in chosen:
            if state.name in self.dynamics or chosen.count(state) > 1:
                raise InputError(f"The state {state.name!r} has two equations. Remove one.")
        self.discrete.update(state.name for state in chosen if discrete)
        self.dynamics.update({state.name: values[i] for i, state in enumerate(chosen)})

    def _arguments(self, function: ca.Function, what: str) -> list[list[Variable]]:
        """The variables for each argument: its own symbols, else by name, else by position."""
        known = function.is_a("SXFunction") or function.is_a("MXFunction")
        symbols = (
            []
            if not known
            else function.sx_in()
            if function.is_a("SXFunction")
            else function.mx_in()
        )
        with contextlib.suppress(InputError):
            if symbols:
                return [self.find(each, KINDS, "a Function") for each in symbols]
        groups: dict[str, list[Variable]] = {}
        for variable in (v for kind in KINDS for v in self.variables[kind]):
            groups.setdefault(variable.name.partition("[")[0], []).append(variable)
        for group in groups.values():  # CasADi takes a matrix column by column
            group.sort(key=lambda each: int(each.name.partition(",")[2].rstrip("]") or 0))
        symbol_names = [symbol_name(each) for each in symbols]
        for names in (function.name_in(), symbol_names):
            if names and all(name in groups for name in names):
                return [groups[name] for name in names]
        of = self.variables
        order = [of["state"], of["algebraic"], of["input"], of["parameter"] + of["uncertain"]]
        chosen = [group for group in order if group][: function.n_in()]
        for names in (function.name_in(), symbol_names):
            for name, group in zip(names, chosen, strict=False):
                if name in groups and groups[name][0] not in group:
                    raise InputError(
                        f"{what} is a Function whose argument {name!r} is not where {name!r} "
                        "belongs. Call it yourself, as in f(x, u), and pass the result."
                    )
        return chosen

    def _call(self, function: ca.Function, what: str) -> ca.SX:
        chosen = self._arguments(function, what)
        takes = [function.numel_in(i) for i in range(function.n_in())]
        if takes != [len(group) for group in chosen] or function.n_out() != 1:
            raise InputError(
                f"{what} is a Function with argument sizes {takes} and {function.n_out()} results. "
                "Give it one result, and arguments named like the variables or in the order "
                "(states, algebraic, inputs, parameters then uncertain); or call it yourself."
            )
        try:
            shaped = [ca.reshape(stack(each), function.size_in(i)) for i, each in enumerate(chosen)]
            result = expand(function, shaped)[0]
        except RuntimeError:
            raise not_generable(
                what, opaque_part(function) or f"the function {function.name()!r}"
            ) from None
        return ca.densify(ca.vec(result))
