"""Small typed objects that override the defaults of design and generation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.values import check_count, check_positive, make_plain, to_array

BACKENDS = ("hpipm", "standalone", "acados")
TERMINAL_MODES = ("free", "hard", "soft", "extend")


@dataclass(frozen=True)
class Adaptive:
    """A horizon that is shortened in the samples where that gives nearly the same input.

    Args:
        min: The shortest horizon. The papers' rule adds it to the predicted time to the terminal
            region.
        max: The longest horizon, which defines the problem.
        spacing: The papers' rule uses only every so many horizons, and takes the next longer one.
        tail: If true, a plan of `min` stages ends on the rest of the last long plan, which needs no
            terminal region. If false, the papers' rule applies. By default it is true, unless
            `Terminal` has a `Ball`, or a `LevelSet` with a level.
    """

    min: int = 3
    max: int = 40
    spacing: int = 1
    tail: bool | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_count(self.min, "Adaptive.min")
        check_count(self.max, "Adaptive.max", least=self.min, size="stages in the horizon")
        check_count(self.spacing, "Adaptive.spacing")
        if not isinstance(self.tail, bool | None):
            raise InputError(f"Adaptive.tail is True, False or None; got {self.tail!r}.")


@dataclass(frozen=True)
class Shrinking:
    """A batch of this many samples. Each plan ends where the batch does."""

    samples: int

    def __post_init__(self) -> None:
        make_plain(self)
        check_count(self.samples, "The samples of Shrinking", size="stages in the horizon")


@dataclass(frozen=True, kw_only=True)
class Kalman:
    """An extended Kalman filter.

    Args:
        start: The first estimate of the states, by name or in order. By default it is their
            `start`. That of a drifting parameter is its value.
        spread: The standard deviation of the first estimate: one number, or by name or in order for
            the states and the drifting parameters. The default is three scales for a state, and for
            a parameter a fifth of its value or 30 drifts, whichever is more. It is at most half the
            range between the bounds.
        gate: A measurement this many standard deviations from its prediction is rejected. 4 or 5 is
            usual, and the default is a million.
    """

    start: Any = None
    spread: Any = None
    gate: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        if self.gate is not None:
            check_positive(self.gate, "gate")


@dataclass(frozen=True)
class MovingHorizon:
    """A moving horizon estimator, which fits the model to the last `samples` measurements.

    It keeps its estimate within bounds. `start`, `spread` and `gate` are as for `Kalman`.
    """

    samples: int = 10
    _: KW_ONLY
    start: Any = None
    spread: Any = None
    gate: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        window = "samples in the estimator's window"
        check_count(self.samples, "The samples of MovingHorizon", size=window)
        if self.gate is not None:
            check_positive(self.gate, "gate")


Estimator = Kalman | MovingHorizon


@dataclass(frozen=True)
class Soft:
    """The price of a soft limit: a violation v costs `linear * v + quadratic * v**2` a sample."""

    linear: Any = None
    quadratic: Any = None

    def __post_init__(self) -> None:
        make_plain(self)
        given = [
            to_array(each, "Soft") for each in (self.linear, self.quadratic) if each is not None
        ]
        if not given or not all(((each >= 0) & (each < np.inf)).all() for each in given):
            raise InputError(
                f"Soft needs a linear or a quadratic price, finite and not negative; got {self}."
            )


@dataclass(frozen=True)
class RK4:
    """The classical Runge-Kutta method, with this many `substeps` in a sample.

    Without `substeps`, the design picks them, and the solver adds more where it needs them.
    Substeps that you give are never changed.
    """

    substeps: int | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        if self.substeps is not None:
            check_count(self.substeps, "substeps", size="substeps")


MOST_POINTS = 5  # of collocation


@dataclass(frozen=True)
class Collocation:
    """An implicit method for stiff models and DAEs.

    Args:
        scheme: "radau" (Radau IIA) or "legendre" (Gauss-Legendre).
        points: The number of collocation points, from 1 to 5.
        substeps: As for `RK4`.
    """

    scheme: str = "radau"
    points: int = 3
    substeps: int | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_choice("collocation scheme", self.scheme, ("radau", "legendre"))
        check_count(self.points, "points")
        if self.points > MOST_POINTS:
            raise InputError(
                f"Collocation takes 1 to {MOST_POINTS} points; got {self.points}. Add substeps."
            )
        if self.substeps is not None:
            check_count(self.substeps, "substeps", size="substeps")


Integrator = RK4 | Collocation


@dataclass(frozen=True)
class Ball:
    """The papers' terminal region, a ball around the steady state in the states' own units.

    Each of `radius`, `M` and `q` is a number, a list by realisation, or a dict of those by
    operating point.

    Args:
        radius: By default, it follows from the bound `M |dx|^q` on the linearisation error.
        M: The factor in that bound. By default it is fitted.
        q: The exponent in that bound. By default it is fitted.
        fit_range: The least and the largest distance at which they are fitted.
    """

    radius: Any = None
    _: KW_ONLY
    M: Any = None
    q: Any = None
    fit_range: tuple[float, float] = (1e-4, 1e-2)

    def __post_init__(self) -> None:
        make_plain(self)
        low, high = self.fit_range
        check_positive(low, "The lower end of fit_range")
        check_positive(high - low, "The width of fit_range")


@dataclass(frozen=True)
class LevelSet:
    """The terminal region `dx' P dx <= level`, where dx is the distance from the steady state.

    `level` is a number, a list by realisation, or a dict of those by operating point. Without it,
    the design sizes the region by sampling.
    """

    level: Any = None

    def __post_init__(self) -> None:
        make_plain(self)


@dataclass(frozen=True)
class Terminal:
    """The terminal ingredients. The design computes whatever is not given.

    The design's matrices run over the states, the values in a dead time, the algebraic variables
    and the previous inputs that `change` needs. You may give `Q`, `P` and `K` for the states alone.

    Args:
        mode: "free" only checks whether the plan ends in the region. "hard" and "soft" constrain it
            to end there. "extend" doubles the horizon while the plan ends outside, up to the
            adaptive maximum or four times a fixed horizon.
        region: A `LevelSet` or a `Ball`.
        Q: The LQR's weight on the states: a number, a diagonal or a matrix. By default it is the
            stage cost's curvature.
        R: The same for the inputs. Give both weights or neither.
        P: The terminal weight.
        K: The terminal gain, in the law u = u_s - K dx. It serves all realisations. If it is given
            without `P`, then P is its closed-loop cost.
        steady_state: Every state and input by name, as numbers or expressions of the parameters.
        cost: False leaves the terminal cost out.
        linear: False leaves out the terminal cost's linear term, and a vector replaces it.
        penalty: In the mode "soft", the cost of ending one radius outside the region.
    """

    mode: str = "free"
    _: KW_ONLY
    region: Ball | LevelSet = LevelSet()
    Q: Any = None
    R: Any = None
    P: Any = None
    K: Any = None
    steady_state: Mapping[str, Any] | None = None
    cost: bool = True
    linear: Any = True
    penalty: float | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_choice("terminal mode", self.mode, TERMINAL_MODES)
        if not isinstance(self.region, Ball | LevelSet):
            raise InputError(f"region must be Ball(...) or LevelSet(...); got {self.region!r}.")
        if (self.Q is None) != (self.R is None):
            raise InputError("Give both LQR weights, Q and R, or neither.")
        if self.penalty is not None:
            check_positive(self.penalty, "penalty")


@dataclass(frozen=True)
class Gershgorin:
    """For `regularize`: the least diagonal weights that make the steady Hessian dominant.

    Args:
        margin: How far each diagonal element must exceed the sum of the others in its row.
        balances: The steady-state equations whose Lagrangian is meant, if not the dynamics.
    """

    margin: float = 0.25
    balances: Any = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_positive(self.margin, "margin")
