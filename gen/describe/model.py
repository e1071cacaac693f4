"""A Problem checked as a whole and laid out as the solver sees it, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from .declarations import Constraint
from .options import Integrator
from .symbols import Variable, stack


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint: a bound on v[variable], or a general one if `variable` is None.

    A row that involves an input holds on the inner nodes, and any other on all nodes but the
    root. An input row with an uncertain parameter is there once per realisation, and holds on
    the nodes that have a child with that `realisation`.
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


@dataclass(frozen=True, eq=False)
class Model:
    """A node's variables are v = (u, x, z, previous u), and its state is v without u.

    Expressions also see theta = (p, later, w, target, weights): the parameters, 0 at the root and
    1 elsewhere, the uncertain parameters, the steady v, and the Gershgorin weights. The last two
    are empty unless used.
    """

    name: str
    sample_time: float
    time_unit: str
    integrator: Integrator | None
    inputs: tuple[Variable, ...]
    states: tuple[Variable, ...]
    algebraics: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    uncertain: tuple[Variable, ...]
    remembered: tuple[int, ...]  # the inputs whose previous value is part of the state
    v: ca.SX
    later: ca.SX
    target: ca.SX
    weights: ca.SX
    discrete: bool
    dynamics: ca.SX  # dx/dt, or the next x
    residual: ca.SX
    cost: ca.SX
    regularisation: ca.SX
    final: ca.SX
    has_final_cost: bool
    margin: float | None  # of the Gershgorin weights
    balances: ca.SX | None
    rows: tuple[Row, ...]  # bounds first; every input has one
    steady_rows: tuple[Constraint, ...]
    realisations: Array  # one row of uncertain values each
    probabilities: Array
    points: dict[str, Array]  # parameter values; the first is in force at the start

    @property
    def nu(self) -> int:
        return len(self.inputs)

    @property
    def nd(self) -> int:
        """The number of differential, that is measured, states."""
        return len(self.states)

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
        return ca.vertcat(
            stack(self.parameters), self.later, stack(self.uncertain), self.target, self.weights
        )

    @cached_property
    def nominal(self) -> int:
        """The realisation nearest to the mean."""
        spread = np.ptp(self.realisations, axis=0)
        off = self.realisations - self.probabilities @ self.realisations
        return int(np.argmin(((off / np.where(spread > 0, spread, 1)) ** 2).sum(axis=1).round(9)))

    @property
    def first_point(self) -> Array:
        return next(iter(self.points.values()))

    def theta_values(
        self,
        parameters: Array,
        realisation: int,
        target: Array | None = None,
        weights: Array | None = None,
        later: bool = True,
    ) -> Array:
        """Numbers for theta."""
        parts = [parameters, np.array([float(later)]), self.realisations[realisation]]
        for symbol, values in ((self.target, target), (self.weights, weights)):
            parts.append(np.zeros(symbol.numel()) if values is None else values[: symbol.numel()])
        return np.concatenate(parts)

    def function(self, *outputs: ca.SX) -> ca.Function:
        """The outputs as a function of (v, theta)."""
        return ca.Function("part", [self.v, self.theta], list(outputs))
