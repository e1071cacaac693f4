"""The description of a plant and its control problem, as the user writes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime import Settings
from forestep.runtime.errors import InputError
from forestep.runtime.sizes import check_size
from forestep.runtime.values import check_count, check_positive, plain, to_array

from .conflicts import conflict
from .constraints import add_constraint, between_flags, is_operation, soft_prices
from .critical import Critical
from .declarations import Statement
from .naming import Shape, parts_of, size_of
from .options import Adaptive, Estimator, Gershgorin, Integrator, Shrinking, Terminal
from .sensors import add_measurement
from .symbols import Variable, check_name, column, deviations, limits, optional, spread, stack

Horizon = int | Adaptive | Shrinking
RobustHorizon = int | str | Sequence[int | str]


class Problem:
    """A plant, its cost and its limits.

    The methods that declare a variable return the CasADi symbol to write equations with. They share
    these arguments:

    - `name` is a C identifier. It may also be an SX or MX symbol that you already have, or a
    `vertcat` of them, which keep their names.
    - `size` makes a vector, whose elements are named like `x[3]`. Numbers then apply to every
    element, or are given one per element.
    - `min` and `max` are bounds, and one beyond 1e19 counts as none. The bounds of a state hold on
    the predicted states, never on the measured one.
    - `soft` makes the bounds soft. It is the cost per unit of violation and sample, or a `Soft`.
    - `start` is the value at which the design and a simulation begin. It defaults to the steady
    value.
    - `scale` is the size of a large change. By default, the design finds it.
    - `unit` is any text. It labels results, and nothing is converted.

    Dynamics, costs and constraints are expressions in those symbols, which may call a
    `ca.interpolant` of one or two dimensions. Each may also be a CasADi `Function`. Its arguments
    are matched by their symbols, else by their names, else in the order of states, algebraic
    variables, inputs and parameters, with the uncertain parameters last in that argument.

    The options from `integrator` on are this plant's defaults for `generate`. They can also be
    assigned later, as attributes.

    Args:
        name: A C identifier, which becomes the prefix of the generated functions.
        sample_time: The time between two samples, in the model's unit of time.
        time_unit: The name of that unit, such as "ms", "s", "min" or "h".
        integrator: `RK4` or `Collocation`. By default, the cheapest that is accurate.
        horizon: See `generate`.
        grid: The length of each stage in samples, in place of `horizon`.
        moves: The number of stages after which the inputs are held.
        robust_horizon: See `generate`.
        scenarios: See `generate`.
        terminal: See `generate`.
        estimator: See `generate`.
        settings: The `Settings` that the controller begins with.
    """

    __slots__ = (
        "_statement",
        "estimator",
        "grid",
        "horizon",
        "integrator",
        "moves",
        "name",
        "robust_horizon",
        "sample_time",
        "scenarios",
        "settings",
        "terminal",
        "time_unit",
    )

    def __init__(
        self,
        name: str,
        sample_time: float,
        *,
        time_unit: str = "s",
        integrator: Integrator | None = None,
        horizon: Horizon | None = None,
        grid: Sequence[float] | None = None,
        moves: int | None = None,
        robust_horizon: RobustHorizon | None = None,
        scenarios: Critical | None = None,
        terminal: Terminal | str | None = None,
        estimator: Estimator | None = None,
        settings: Settings | None = None,
    ) -> None:
        check_positive(plain(sample_time), "sample_time")
        self.name = check_name(name, "problem")
        self.sample_time = float(sample_time)
        self.time_unit = time_unit
        self.integrator = integrator
        self.horizon, self.grid, self.moves = horizon, grid, moves
        self.robust_horizon, self.scenarios = robust_horizon, scenarios
        self.terminal = terminal
        self.estimator = estimator
        self.settings = settings
        self._statement = Statement()

    def state(
        self,
        name: Any,
        *,
        size: int | None = None,
        min: Any = None,
        max: Any = None,
        start: Any = None,
        unit: str = "",
        soft: Any = None,
        scale: Any = None,
        period: Any = None,
        noise: Any = None,
        between: Any = False,
    ) -> Any:
        """A state. `soft` is the cost per unit beyond a bound, or a Soft.

        `scale` is the size of a large change, for when the bounds do not tell.
        `period` makes it an angle. In a vector, None or 0 marks the elements that are not.
        `noise` is, for the estimator, the standard deviation of the model's error over a sample.
        `between=True` keeps the bounds between the samples too.
        """
        return self._declare(
            "state",
            name,
            size,
            unit,
            min,
            max,
            start,
            soft,
            period,
            noise=noise,
            between=between,
            scale=scale,
        )

    def input(
        self,
        name: Any,
        *,
        size: int | None = None,
        min: Any = None,
        max: Any = None,
        max_change: Any = None,
        start: Any = None,
        unit: str = "",
        scale: Any = None,
    ) -> Any:
        """An input. `max_change` is per sample; `start` is the input before the first sample."""
        return self._declare(
            "input", name, size, unit, min, max, start, max_change=max_change, scale=scale
        )

    def algebraic(
        self,
        name: Any,
        *,
        size: int | None = None,
        min: Any = None,
        max: Any = None,
        start: Any = None,
        unit: str = "",
        soft: Any = None,
        scale: Any = None,
        between: Any = False,
    ) -> Any:
        """An algebraic variable of an index-1 DAE, fixed by `equation`.

        In costs and constraints it has the value reached at the end of the sample before.
        `between=True` keeps the bounds between the samples too.
        """
        return self._declare(
            "algebraic", name, size, unit, min, max, start, soft, between=between, scale=scale
        )

    def parameter(
        self,
        name: Any,
        value: Any,
        *,
        unit: str = "",
        drift: Any = None,
        min: Any = None,
        max: Any = None,
    ) -> Any:
        """A number, vector or matrix that can change at run time, also along the horizon.

        `value` is its first value. The elements of a matrix are named like `A[0,1]`. With a
        `drift`, the standard deviation of its change in a sample, it is estimated, and the estimate
        stays between `min` and `max`.
        """
        if drift is None and not (min is None and max is None):
            raise InputError(
                f"The min and max of parameter {name} bound its estimate, but it is not estimated. "
                "Give it a drift, or leave them out."
            )
        values = to_array(value, f"The value of parameter {name}")
        if values.ndim > 2:
            raise InputError(
                f"The value of parameter {name} has shape {values.shape}. Give a number, a vector "
                "or a matrix; set_parameters() takes a preview."
            )
        is_matrix = values.ndim == 2 and values.shape[1] > 1
        size = values.shape if is_matrix else values.size if values.size > 1 else None
        return self._declare("parameter", name, size, unit, min, max, value, drift=drift)

    def measure(
        self, name: str, expression: Any, *, noise: Any = None, unit: str = "", period: Any = None
    ) -> None:
        """A sensor that reads an expression of states, algebraic variables and parameters.

        `noise` is the standard deviation of its error. `period` is for a reading that wraps around;
        that of a state with a period needs none.
        """
        add_measurement(self._statement, name, expression, noise, unit, period)

    def uncertain(
        self, name: Any, values: Any = None, *, probabilities: Any = None, unit: str = ""
    ) -> Any:
        """A parameter that takes one of `values` in each sample.

        The values are equally likely unless `probabilities` says otherwise. Several uncertain
        parameters give the grid of all their combinations, in which the first declared varies
        fastest, unless `realisations` lists the combinations.
        """
        if values is not None:
            values = to_array(values, f"The values of {name}").ravel()
            if not values.size or not np.isfinite(values).all():
                raise InputError(f"The values of {name} must be one or more finite numbers.")
            probabilities = _probabilities(probabilities, values.size, str(name))
        symbol = self._declare("uncertain", name, 1 if not isinstance(name, str) else None, unit)
        self._statement.grid.append(None if values is None else (values, probabilities))
        return symbol

    def realisations(self, combinations: Sequence[Any], probabilities: Any = None) -> None:
        """List the `combinations` of the uncertain parameters, in place of their whole grid.

        Each is a dict by name or a list. They are equally likely unless `probabilities` says
        otherwise.
        """
        if not len(combinations):
            raise InputError("realisations needs at least one combination.")
        check_size("realisations", len(combinations))
        weights = _probabilities(probabilities, len(combinations), "the realisations")
        self._statement.combinations = (list(combinations), weights)

    def operating_point(self, name: str, values: Mapping[str, Any]) -> None:
        """Name a set of parameter `values`. It is designed offline and can be selected from C."""
        if check_name(name, "operating point").upper() in map(str.upper, self._statement.points):
            raise InputError(f"The operating point {name!r} is declared twice. Rename one.")
        check_size("operating points", len(self._statement.points) + 1)
        self._statement.points[name] = dict(values)

    def ode(self, state: Any, rate: Any) -> None:
        """Continuous dynamics: the derivative of `state` by time is `rate`."""
        self._statement.add_dynamics(state, rate, discrete=False)

    def next(self, state: Any, value: Any) -> None:
        """Discrete dynamics: one sample later, `state` is `value`. They may be mixed with `ode`."""
        self._statement.add_dynamics(state, value, discrete=True)

    def equation(self, residual: Any) -> None:
        """Equations 0 = `residual`, which may also be written as `a == b`.

        There must be one for each algebraic variable and for each state that has only a `rate`, and
        they must determine those (index 1).
        """
        residual = self._statement.expression(residual, "An algebraic equation")
        for each in ca.vertsplit(residual):
            self._statement.residuals.append(
                each.dep(0) - each.dep(1) if is_operation(each, "EQ") else each
            )

    def minimize(self, cost: Any) -> None:
        """Add to the cost of one sample. It is not multiplied by the sample time."""
        self._statement.costs.append(self._statement.scalar(cost, "The cost"))

    def integrate(self, cost: Any) -> None:
        """Add a cost per unit of time, which the plant's integrator integrates over each sample.

        In a discrete model, it is multiplied by the sample time. It cannot use `change`.
        """
        self._statement.integrands.append(self._statement.scalar(cost, "The integrated cost"))

    def regularize(self, term: Any) -> None:
        """Add a term, or `Gershgorin()`, that shapes the plan but is not a real cost.

        The steady state and a closed loop's reported cost leave it out.
        """
        if isinstance(term, Gershgorin):
            self._statement.gershgorin = term
        else:
            self._statement.regularisers.append(self._statement.scalar(term, "The regularisation"))

    def final_cost(self, cost: Any) -> None:
        """Add a cost on the last state of the plan. It replaces the designed terminal cost."""
        self._statement.finals.append(self._statement.scalar(cost, "The final cost"))

    def constrain(
        self,
        expression: Any,
        *,
        min: Any = None,
        max: Any = None,
        soft: Any = None,
        name: str | None = None,
        steady_only: bool = False,
        between: Any = False,
    ) -> None:
        """Keep an expression between `min` and `max`, or keep a comparison such as `a <= b` true.

        A comparison with a number is a `min` or `max` on its other side.
        `steady_only` restricts the steady state alone, for when the cost leaves it open.
        `between=True` keeps it between the samples too.
        """
        add_constraint(
            self._statement, expression, min, max, soft, name, between, steady_only=steady_only
        )

    def final_constraint(
        self,
        expression: Any,
        *,
        min: Any = None,
        max: Any = None,
        soft: Any = None,
        name: str | None = None,
    ) -> None:
        """As `constrain`, but it limits the `expression` at the last stage alone."""
        add_constraint(self._statement, expression, min, max, soft, name, final=True)

    def duration(self, *, min: Any = 0, max: Any = None, start: Any = None) -> Any:
        """Make the time that a plan spans a decision, and return it for costs and limits.

        `start` is the first guess; by default the horizon times the sample time.
        """
        told = self._statement
        (low,), (high,) = limits(0 if min is None else min, max, 1, "duration")
        (first,) = optional(start, 1, "The start of the duration")
        if low < 0 or high <= 0 or not (first is None or low <= first <= high):
            raise InputError(
                "The duration needs 0 <= min <= start <= max, and max above zero; got min "
                f"{low:g}, start {start} and max {high:g}."
            )
        told.claim("duration")
        symbol = ca.SX.sym("duration")
        told.duration = Variable("duration", symbol, str(self.time_unit), low, high, first)
        return (
            told.translator.twin(ca.MX.sym("duration"), symbol) if told.translator.in_mx else symbol
        )

    def change(self, input: Any) -> Any:
        """The input minus its value one sample earlier, for costs and constraints."""
        chosen = self._statement.find(input, ("input",), "change")
        return self._like(
            input, stack(chosen) - column([self._statement.before(v) for v in chosen])
        )

    def steady(self, variable: Any) -> Any:
        """The variable's designed steady value, for the realisation that the stage is in."""
        chosen = self._statement.find(variable, ("state", "input", "algebraic"), "steady")
        return self._like(variable, column([self._statement.target(v) for v in chosen]))

    def rate(self, state: Any) -> Any:
        """d(state)/dt, for implicit models in `equation`. The state then needs no `ode`."""
        chosen = self._statement.find(state, ("state",), "rate")
        return self._like(state, column([self._statement.rate(v) for v in chosen]))

    def delayed(self, expression: Any, samples: int) -> Any:
        """What an `expression` was a whole number of `samples` ago, held over the sample.

        It may use inputs, states and parameters. Before the first sample, the inputs were at their
        `start` and the states as first measured.
        """
        check_count(plain(samples), "The samples of delayed()", least=0)
        values = self._statement.expression(expression, "The argument of delayed()")
        return self._like(expression, self._statement.delayed(values, int(samples)))

    def _like(self, given: Any, expression: ca.SX) -> Any:
        if isinstance(given, ca.SX | ca.MX):
            expression = ca.reshape(expression, given.shape)
        listed = given if isinstance(given, list | tuple) else [given]
        if any(isinstance(each, ca.MX) for each in listed):
            return self._statement.translator.twin(ca.MX.sym("part", *expression.shape), expression)
        return expression

    def _declare(
        self,
        kind: str,
        name: Any,
        size: int | Shape | None,
        unit: str,
        lower: Any = None,
        upper: Any = None,
        start: Any = None,
        soft: Any = None,
        period: Any = None,
        noise: Any = None,
        drift: Any = None,
        between: Any = False,
        **positives: Any,
    ) -> Any:
        told, size = self._statement, plain(size)
        if size is not None and not (kind == "parameter" and isinstance(size, tuple)):
            check_count(size, f"The size of {name!r}")
            size = (size,)
        parts = parts_of(name, size, kind)
        label, count = ", ".join(p.name for p in parts), sum(size_of(p.shape) for p in parts)
        told.check_room(kind, count)
        low, high = limits(lower, upper, count, label)
        fields: dict[str, Any] = {
            key: optional(v, count, f"{key} of {label!r}") for key, v in positives.items()
        }
        fields["start"] = optional(start, count, f"The value of {label!r}", positive=False)
        fields["noise"] = deviations(noise, count, f"noise of {label!r}")
        fields["drift"] = deviations(drift, count, f"drift of {label!r}")
        if drift is not None:
            _check_drift(fields["drift"], np.array(fields["start"]), low, high, label)
        fields |= soft_prices(soft, count, label)
        fields["between"] = between_flags(between, low, high, label)
        fields["period"] = _periods(period, np.isfinite(low) | np.isfinite(high), label)
        told.claim(*(part.name for part in parts))
        symbols = [part.symbol() for part in parts]
        elements = column([ca.vec(symbol.T) for symbol in symbols])
        told.variables[kind] += [
            Variable(
                each,
                elements[i],
                str(unit),
                low[i],
                high[i],
                **{k: v[i] for k, v in fields.items()},
            )
            for i, each in enumerate(each for part in parts for each in part.names())
        ]
        for part, symbol in zip(parts, symbols, strict=True):
            if isinstance(part.given, ca.MX):
                told.translator.twin(part.given, symbol)
        return symbols[0] if isinstance(name, str) else name


def statement_of(problem: Problem) -> Statement:
    """What the problem has been told. Not public."""
    return problem._statement  # noqa: SLF001 (this module's own)


def _check_drift(drift: list[float | None], value: Any, low: Any, high: Any, name: str) -> None:
    if not any(drift):
        raise InputError(
            f"drift of {name!r} must be above zero. For an unknown constant, give a tiny one."
        )
    if ((value < low) | (value > high)).any():
        raise InputError(f"The value of {name!r} is outside its min and max. Correct one of them.")


def _periods(given: Any, bounded: Any, name: str) -> list[float | None]:
    if given is None:
        return [None] * len(bounded)
    listed = (
        [0 if each is None else each for each in given] if type(given) in (list, tuple) else given
    )
    periods = spread(listed, len(bounded), f"period of {name!r}")
    if isinstance(given, bool) or not (
        periods.any() and ((periods >= 0) & (periods < np.inf)).all()
    ):
        raise InputError(f"period of {name!r} must be finite and above zero; got {given!r}.")
    if periods[bounded].any():
        raise conflict("period", "bounds", repr(name))
    return [each or None for each in periods.tolist()]


def _probabilities(given: Any, count: int, owner: str) -> Any:
    if given is None:
        return np.full(count, 1 / count)
    values = to_array(given, f"The probabilities of {owner}").ravel()
    if values.size != count or not (values > 0).all():
        raise InputError(f"Give {count} probabilities above zero for {owner}; got {given!r}.")
    if not abs(values.sum() - 1) <= 1e-6:
        raise InputError(
            f"The probabilities of {owner} sum to {values.sum():g}. Make them sum to 1, or leave "
            "them out for equal ones."
        )
    return values / values.sum()
