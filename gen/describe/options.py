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
    """The horizon is the predicted time to the terminal region plus `min`, and at most `max`.

    The bank holds every `spacing`-th horizon; the next longer one is taken.
    With `tail`, a plan of `min` stages may also end on the rest of the last long one, which needs
    no region. By default it may, unless Terminal() gives a region.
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

    start: the first estimate of the states, by name or in order; by default their starts.
    spread: its standard deviations, and those of the drifting parameters, in the same way.
    gate: a measurement this many standard deviations from its prediction is rejected.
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
    """Fits the model to the last `samples` measurements, within bounds. The rest is Kalman's."""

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
    """A violation v costs linear * v + quadratic * v**2 a sample."""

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
    """The classical Runge-Kutta method. Without `substeps`, the design picks them."""

    substeps: int | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        if self.substeps is not None:
            check_count(self.substeps, "substeps", size="substeps")


MOST_POINTS = 5  # of collocation


@dataclass(frozen=True)
class Collocation:
    """An implicit method for stiff models and DAEs: "radau" (IIA) or "legendre" (Gauss)."""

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
    """The papers' terminal region |x - xf| <= radius, in the states' own units.

    Without a radius, it follows from the bound M |dx|^q on the linearisation error; without M
    and q, they are fitted on `fit_range`. Each of the three is a number, a list by realisation,
    or a dict of those by operating point.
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
    """The terminal region dx' P dx <= level. Without a level, sampling sizes it."""

    level: Any = None

    def __post_init__(self) -> None:
        make_plain(self)


@dataclass(frozen=True)
class Terminal:
    """The terminal ingredients. The design computes whatever is not given.

    mode: "free" only checks the region, "hard" and "soft" constrain the leaves to it, and
        "extend" solves again with a longer horizon when the plan ends outside it.
    region: a LevelSet or a Ball.
    Q, R: LQR weights (number, diagonal or matrix). Default: the stage cost's curvature.
    P, K: terminal weight and gain, with u = uf - K dx. Given K alone, P is its closed-loop cost.
    steady_state: every state and input by name, as numbers or expressions of the parameters.
    cost: False leaves the terminal cost out.
    linear: the multipliers' linear term; False leaves it out, and a vector replaces it.
    penalty: in "soft" mode, the cost of ending one radius outside the region.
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
    """Regularise with the least diagonal weights that make the steady Hessian dominant.

    `balances` are the steady-state equations whose Lagrangian is meant, if not the dynamics.
    """

    margin: float = 0.25
    balances: Any = None

    def __post_init__(self) -> None:
        make_plain(self)
        check_positive(self.margin, "margin")
