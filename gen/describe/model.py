"""A Problem checked as a whole and laid out as the solver sees it, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from .critical import Critical
from .declarations import Constraint, Measurement
from .options import Integrator
from .realisations import Grid
from .symbols import EVERYWHERE, Span, Variable, stack
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint: a bound on v[variable], or a general one if `variable` is None.

    A row that involves an input holds on the inner nodes, and any other on all nodes but the
    root. An input row with an uncertain parameter is there once per realisation, and holds on
    the nodes that have a child with that `realisation`. A `final` row holds on the leaves alone,
    and one that keeps an input still from the stage `held_from` on. `span` narrows all that.
    """

    name: str
    expression: ca.SX
    lower: float
    upper: float
    soft: float | None
    on_input: bool
    variable: int | None = None
    realisation: int | None = None
    sided: bool = True  # as in Constraint
    quadratic: float = 0.0
    final: bool = False
    held_from: int = 0
    unfixed: ca.SX | None = None  # with a `realisation`: the expression before its values went in
    span: Span = EVERYWHERE
    between: bool = False  # it holds between the nodes too, by rows that the code generator adds

    @property
    def throughout(self) -> bool:
        """Whether it binds a steady state and a closed loop too, and not only a part of a plan."""
        return not self.final and not self.held_from and self.span.last in (None, -1)


@dataclass(frozen=True, eq=False)
class Model:
    """A node's variables are v = (u, x, z, previous u), and its state is v without u.

    The last `unmeasured` of x are not the user's: the controller carries them on by the model.

    Expressions also see theta = (p, stage, w, target, weights, branches, length): the parameters,
    the stage's number, the uncertain parameters, the steady v, the Gershgorin weights, the w of
    every critical scenario, and the stage's length in samples. The last four are empty unless
    used. Outside a plan, as in a steady state or a simulated plant, the stage is 1.

    A `realisation` is a branch of the tree. Without `critical`, those are the whole `grid`.
    """

    name: str
    sample_time: float
    time_unit: str
    timing: Timing
    integrator: Integrator | None
    inputs: tuple[Variable, ...]
    states: tuple[Variable, ...]
    unmeasured: int
    algebraics: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    uncertain: tuple[Variable, ...]
    remembered: tuple[int, ...]  # the inputs whose previous value is part of the state
    v: ca.SX
    stage: ca.SX
    staged: bool  # costs or limits differ among the stages after the root
    target: ca.SX
    weights: ca.SX
    stepped: tuple[bool, ...]  # for each state, whether its dynamics are a next value
    dynamics: ca.SX  # dx/dt, or the next x
    residual: ca.SX
    node_cost: ca.SX  # per sample, of the node that the sample starts from
    solved_cost: ca.SX  # per sample, of a discrete model's z as solved within the sample
    integrand: ca.SX  # per unit of time
    regularisation: ca.SX
    final: ca.SX
    has_final_cost: bool
    margin: float | None  # of the Gershgorin weights
    balances: ca.SX | None
    rows: tuple[Row, ...]  # bounds first; every input has one
    steady_rows: tuple[Constraint, ...]
    realisations: Array  # one row of uncertain values each
    probabilities: Array
    grid: Grid
    kept: tuple[int, ...]  # the index of each realisation in the grid, at the start
    critical: Critical | None  # None if the tree holds the whole grid
    branches: ca.SX
    points: dict[str, Array]  # parameter values; the first is in force at the start
    measurements: tuple[Measurement, ...]

    @property
    def nu(self) -> int:
        return len(self.inputs)

    @property
    def ni(self) -> int:
        """The user's inputs, which are all but a free duration."""
        return self.nu - bool(self.timing.duration)

    @property
    def nd(self) -> int:
        """The number of states in x, measured or not."""
        return len(self.states)

    @property
    def nm(self) -> int:
        return self.nd - self.unmeasured

    @property
    def measured(self) -> tuple[Variable, ...]:
        """The user's states."""
        return self.states[: self.nm]

    @property
    def drifting(self) -> tuple[Variable, ...]:
        """The parameters that are estimated."""
        return tuple(each for each in self.parameters if each.drift)

    @property
    def discrete(self) -> bool:
        """Whether no state is continuous."""
        return all(self.stepped)

    @property
    def jumping(self) -> list[int]:
        """The discrete states that an integrator holds still, and that jump after it.

        A discrete model without algebraic variables has none: it is one step of Euler's method.
        """
        plain = self.discrete and not self.algebraics
        return [i for i, stepped in enumerate(self.stepped) if stepped and not plain]

    def per_sample(self, per_time: ca.SX) -> ca.SX:
        """The one place where a stage's time multiplies a rate or an integrand."""
        return self.timing.stage_time(self.sample_time) * per_time

    @cached_property
    def accrual(self) -> ca.SX:
        """The cost that the integrator adds up, per sample at the present values."""
        return self.per_sample(self.integrand) + self.solved_cost

    @property
    def accrues(self) -> bool:
        return not self.accrual.is_zero()

    @cached_property
    def cost(self) -> ca.SX:
        """The whole cost of a sample in which v stands still."""
        return self.node_cost + self.accrual

    @property
    def nv(self) -> int:
        return int(self.v.numel())

    @property
    def nx(self) -> int:
        return self.nv - self.nu

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The declaration behind each element of v."""
        again = tuple(self.inputs[i] for i in self.remembered)
        return self.inputs + self.states + self.algebraics + again

    @cached_property
    def theta(self) -> ca.SX:
        given = [stack(self.parameters), self.stage, stack(self.uncertain)]
        return ca.vertcat(*given, self.target, self.weights, self.branches, self.timing.length)

    @cached_property
    def nominal(self) -> int:
        """The realisation nearest to the mean."""
        return self.kept.index(self.grid.nominal)

    @property
    def first_point(self) -> Array:
        return next(iter(self.points.values()))

    def theta_values(
        self,
        parameters: Array,
        realisation: int,
        target: Array | None = None,
        weights: Array | None = None,
        stage: int = 1,
        length: float = 1.0,
    ) -> Array:
        """Numbers for theta."""
        parts = [parameters, np.array([float(stage)]), self.realisations[realisation]]
        for symbol, values in ((self.target, target), (self.weights, weights)):
            parts.append(np.zeros(symbol.numel()) if values is None else values[: symbol.numel()])
        parts.append(self.realisations.ravel()[: self.branches.numel()])
        return np.concatenate([*parts, [length] * self.timing.length.numel()])

    def theta_of(self, parameters: Array, index: int, length: float = 1.0) -> Array:
        """The same for any realisation of the grid, without a target."""
        theta = self.theta_values(parameters, self.nominal, length=length)
        theta[len(parameters) + 1 :][: len(self.uncertain)] = self.grid.values(index)
        return theta

    def function(self, *outputs: ca.SX) -> ca.Function:
        """The outputs as a function of (v, theta)."""
        return ca.Function("part", [self.v, self.theta], list(outputs))
