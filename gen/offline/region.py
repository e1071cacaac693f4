"""The terminal region: the papers' ball, or a level set of the LQR cost sized by sampling."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray

from forestep.runtime.values import Array

from ..describe.model import Model
from ..describe.symbols import column
from .findings import Check, NoDesign
from .lqr import Linear
from .steady import Steady

_DESCENT = 0.1  # the share of the linear model's decrease that the plant must keep


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """|phi| <= M |dx|^q for the linearisation error phi, and the samples behind it."""

    M: float
    q: float
    distances: Array
    errors: Array

    def with_values(self, M: float | None, q: float) -> "ErrorBound":
        """The same samples under another q, and another M or else the least that covers them."""
        if M is None:
            M = self.M if q == self.q else float(np.nanmax(self.errors / self.distances**q))
        return ErrorBound(M, q, self.distances, self.errors)


class TerminalLoop:
    """The nonlinear model under the terminal law, in the states that the law sees."""

    def __init__(
        self,
        model: Model,
        step: ca.Function,
        steady: Steady,
        theta: Array,
        linear: Linear,
        gain: Array,
        cost: Array,
        seen: NDArray[np.int_],
        touched: list[int],
    ) -> None:
        self._seen = seen
        self.model, self.steady, self.linear, self.gain, self.cost = (
            model,
            steady,
            linear,
            gain,
            cost,
        )
        self._step, self._theta = step, theta
        rows = column([row.expression for row in model.rows])
        self._rows = model.function(rows)
        self._slopes = model.function(ca.jacobian(rows, model.v))(steady.v, theta).full()
        self._lower, self._upper = np.array([(row.lower, row.upper) for row in model.rows]).T
        self._checked = [
            i
            for i, row in enumerate(model.rows)
            if (row.throughout or i in steady.finals) and i not in touched
        ]
        # Fewer samples for a large model, whose every step is costly.
        self.samples = 600 if model.nx <= 20 else 100

    def _advance(self, dx: Array) -> tuple[Array, Array]:
        nu, seen = self.model.nu, self._seen
        v = np.tile(self.steady.v, (len(dx), 1))
        v[:, nu + seen] += dx
        v[:, :nu] -= dx @ self.gain.T
        rows = self._rows(v.T, self._theta).full().T
        return self._step(v.T, self._theta, 1).full().T[:, seen] - self.steady.v[nu + seen], rows

    def _directions(self, count: int) -> Array:
        directions = np.random.default_rng(0).normal(size=(count, len(self.cost)))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def fit_error(self, low: float, high: float) -> ErrorBound:
        """Fit q to the worst one-step errors at several distances, then the least M above all."""
        rungs = np.geomspace(low, high, 8 if self.model.nx <= 20 else 3)
        distances = np.repeat(rungs, 2 * self.samples)
        # A few directions would give too uneven an envelope, so a large model reuses them.
        distinct = len(distances) if self.model.nx <= 20 else 2 * self.samples
        dx = (
            np.resize(self._directions(distinct), (len(distances), len(self.cost)))
            * distances[:, None]
        )
        after = self._advance(dx)[0] - self._advance(0 * dx[:1])[0]
        errors = np.linalg.norm(after - dx @ self.linear.closed(self.gain).T, axis=1)
        worst = np.nan_to_num(errors).reshape(len(rungs), -1).max(axis=1)
        real = worst > 1e-13 * (np.abs(self.steady.v[self.model.nu :]).max() + rungs)
        if real.sum() < 2:  # rounding alone: the model is linear
            return ErrorBound(0.0, 2.0, distances, errors)
        slope = float(np.polyfit(np.log(rungs[real]), np.log(worst[real]), 1)[0])
        q = float(round(slope)) if abs(slope - round(slope)) < 0.1 else slope
        return ErrorBound(float((worst / rungs**q)[real].max()), q, distances, errors)

    def radii(self, M: float, q: float) -> dict[str, float | None]:
        """The radius by three bounds; docs/methods.md has the formulas."""
        closed, spectrum = self.linear.closed(self.gain), np.linalg.eigvalsh
        sigma, w = np.linalg.norm(closed, 2), spectrum(self.linear.stage_weight(self.gain))

        def radius(a: float, b: float) -> float | None:
            if M == 0 or q <= 1:
                return None
            return float(((np.sqrt(b * b + a * max(w[0], 0)) - b) / (a * M)) ** (1 / (q - 1)))

        top = spectrum(self.cost)[-1]
        lam = w[-1] / (1 - sigma**2) if sigma < 1 else None
        return {
            "paper": radius(lam, sigma * lam) if lam else None,
            "norm": radius(top, sigma * top),
            "product": radius(top, float(np.linalg.norm(self.cost @ closed, 2))),
        }

    def inner_radius(self, level: float) -> float:
        """The radius of the largest ball inside a level set."""
        return float(np.sqrt(level / np.linalg.eigvalsh(self.cost)[-1]))

    def _axes(self, shape: Array) -> Array:
        """The matrix that maps the unit ball onto dx' shape dx <= 1."""
        scale = self.linear.scale[self.model.nu :]
        try:
            factor = np.linalg.cholesky(shape * scale * scale[:, None])
        except np.linalg.LinAlgError:
            raise NoDesign("P is singular, so its level sets are unbounded (use a Ball)") from None
        return np.linalg.inv(factor) * scale

    def room(self, shape: Array) -> float:
        """The largest level of dx' shape dx within the linearised rows and the states' scales."""
        nu = self.model.nu
        axes, slopes = self._axes(shape), self._slopes[self._checked]
        reach = np.linalg.norm(
            (slopes[:, nu + self._seen] - slopes[:, :nu] @ self.gain) @ axes.T, axis=1
        )
        values = self._rows(self.steady.v, self._theta).full().ravel()
        gaps = np.minimum(values - self._lower, self._upper - values)[self._checked]
        within_scale = self.linear.scale[nu:] / np.linalg.norm(axes, axis=0)
        return float(
            np.r_[np.maximum(gaps, 0)[reach > 0] / reach[reach > 0], within_scale].min() ** 2
        )

    def faults(self, shape: Array) -> list[str]:
        """What goes wrong at sampled points of dx' shape dx <= 1."""
        depths = np.resize([1.0, 1.0, 0.7, 0.4], self.samples)[:, None]
        dx = (self._directions(self.samples) * depths) @ self._axes(shape)
        after, rows = self._advance(dx)
        after = after - self._advance(0 * dx[:1])[0]

        def value(points: Array, weight: Array) -> Array:
            return np.einsum("ki,ij,kj->k", points, weight, points)

        with np.errstate(all="ignore"):
            fall = value(dx, self.cost) - self.linear.discount * value(after, self.cost)
            descends = fall >= _DESCENT * value(dx, self.linear.stage_weight(self.gain))
        kept = ((rows >= self._lower) & (rows <= self._upper)).all(axis=0)
        faults = [
            f"{self.model.rows[i].name} leaves its limits" for i in self._checked if not kept[i]
        ]
        return faults + ([] if descends.all() else ["the terminal cost does not fall"])

    def largest_level(self) -> float:
        """The largest level of dx' P dx, to a factor of two, at which no sample finds a fault."""
        level = 0.99 * self.room(self.cost)
        for _ in range(50):
            if level > 0 and not self.faults(self.cost / level):
                return level
            level /= 2
        raise NoDesign(
            "no level set was found on which the terminal law descends within the limits"
        )

    def check(self, shape: Array) -> Check:
        """Whether the terminal law is admissible and descends at sampled points of the region."""
        faults = self.faults(shape)
        if faults:
            detail = f"under the terminal law, {'; '.join(faults[:3])} at sampled points"
            return Check(
                "region", "unchecked", f"{detail}: it is a tuning value, not a certificate"
            )
        detail = f"the terminal law descends and keeps the limits at {self.samples} sampled points"
        return Check("region", "passed", detail)


def intersect(centres: list[Array], shapes: list[Array]) -> bool:
    """Whether ellipsoids share a point: no mix of their defining forms has a minimum above 1."""
    offsets = [centre - centres[0] for centre in centres]

    def lowest(logits: Array) -> float:
        mix = np.exp(logits - logits.max())
        parts = list(zip(mix / mix.sum(), shapes, offsets, strict=True))
        total = sum(m * s for m, s, _ in parts)
        unit = 1 / np.sqrt(np.diag(total))
        x = unit * np.linalg.solve(
            total * unit * unit[:, None], unit * sum(m * s @ c for m, s, c in parts)
        )
        return float(sum(m * (x - c) @ s @ (x - c) for m, s, c in parts))

    start = np.zeros(len(shapes))
    if lowest(start) > 1:
        return False
    return bool(-scipy.optimize.minimize(lambda logits: -lowest(logits), start).fun <= 1)


def widened(shape: Array, reach: Array) -> Array:
    """The region with the scatter of a noise of this reach added to its own extent."""
    outer = reach * reach[:, None]
    values, vectors = np.linalg.eigh(shape * outer)
    return (vectors * (values / (1 + values))) @ vectors.T / outer


def smallest(shapes: list[Array]) -> Array:
    """The shape of least volume, shrunk until it fits inside all the others."""
    chosen = max(shapes, key=lambda shape: np.linalg.slogdet(shape)[1])
    return chosen * max(smallest_level_around(shape, chosen) for shape in shapes)


def smallest_level_around(weight: Array, shape: Array) -> float:
    """The largest value of dx' weight dx on dx' shape dx <= 1."""
    return float(scipy.linalg.eigvalsh(weight, shape)[-1])
