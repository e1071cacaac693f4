"""What the estimator returns, and the calls into it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .errors import InputError
from .manifest import Manifest, names
from .session import Session
from .values import Array, positions, to_vector

# In the order of the C enumeration.
STATUSES = {
    "estimated": "Estimated from the measurements.",
    "predicted": "Nothing was measured, so this is the model's prediction.",
    "rejected": "Rejected as too far from the prediction: {}. If the sensor is right, the model "
    "needs more noise or drift.",
    "failed": "The model gave NaN or the fit did not converge, so this is the best prediction "
    "left. Check the measurements, and bound what is estimated to where the model is defined.",
}


class Named(np.ndarray[Any, np.dtype[np.float64]]):
    """A vector that also takes a name as its index. What is computed from it is a plain one."""

    names: list[str]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            known = getattr(self, "names", [])
            where = positions(index, known, "name")
            index = where[0] if index in known else where
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (np.asarray(self), getattr(self, "names", []))

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _named(values: Any, labels: list[str]) -> Array:
    vector = np.array(values, dtype=float).view(Named)
    vector.names = labels
    return vector


class Estimate:
    """The outcome of `observe`. Its vectors take a position or a name as their index."""

    def __init__(self, fields: Any, manifest: Manifest) -> None:
        self._fields, self._manifest = fields, manifest

    @property
    def x(self) -> Array:
        """The estimate of the states."""
        return _named(self._fields["x"], names(self._manifest.states))

    @property
    def parameters(self) -> Array:
        """The drifting parameters, in declared order."""
        estimated = names(self._manifest.estimated)
        return _named(self._fields["parameters"] if estimated else [], estimated)

    @property
    def covariance(self) -> Array:
        """After the measurement, over the states and then the drifting parameters."""
        size = len(self._manifest.states) + len(self._manifest.estimated)
        return np.array(self._fields["covariance"]).reshape(size, size)

    @property
    def innovation(self) -> Array:
        """Each measurement minus its prediction; NaN if it was not measured."""
        return _named(self._fields["innovation"], names(self._manifest.measurements))

    @property
    def innovation_spread(self) -> Array:
        """The standard deviation that each innovation was expected to have."""
        return _named(self._fields["innovation_spread"], names(self._manifest.measurements))

    @cached_property
    def rejected(self) -> tuple[str, ...]:
        """The measurements that the gate kept out."""
        sensors = self._manifest.measurements
        return tuple(sensors[i].name for i in np.flatnonzero(self._fields["rejected"]))

    @property
    def status(self) -> str:
        """One of "estimated", "predicted", "rejected" and "failed"."""
        return list(STATUSES)[int(self._fields["status"])]

    @property
    def message(self) -> str:
        """The status in words, and what to try."""
        return STATUSES[self.status].format(", ".join(map(repr, self.rejected)))

    @property
    def seconds(self) -> float:
        """The time of the C call."""
        return float(self._fields["seconds"])

    def __repr__(self) -> str:
        values = f"x={self.x.tolist()}, parameters={self.parameters.tolist()}"
        return f"Estimate(status={self.status!r}, {values})"


def fields_of(estimate: Estimate) -> Any:
    """Every member of the C struct, by name. Not public."""
    return estimate._fields


def require_estimator(session: Session, remedy: str = "") -> None:
    """Refuse a call that needs an estimator, if the solver has none."""
    if not session.manifest.measurements:
        advice = f"{remedy}, or declare" if remedy else "Declare"
        raise InputError(
            f"This solver has no estimator. {advice} the sensors with measure() and generate it "
            "again."
        )


def observe(session: Session, y: Any) -> Estimate:
    require_estimator(session)
    values = _with_gaps(y, names(session.manifest.measurements), "measurement")
    fields = session.instance.struct("estimate", {})
    session.instance.call("observe", values, fields)
    return Estimate(fields, session.manifest)


def set_estimate(session: Session, values: Any, spread: Any) -> None:
    require_estimator(session)
    known = names(session.manifest.states + session.manifest.estimated)
    if isinstance(spread, Real):
        spread = [spread] * len(known)
    mean, sigma = (
        _with_gaps(each, known, "state or drifting parameter") for each in (values, spread)
    )
    for name, value, size in zip(known, mean, sigma, strict=True):
        if np.isinf([value, size]).any() or size < 0:
            raise InputError(
                f"The estimate of {name!r} must be finite, and its spread finite and not negative."
            )
    session.instance.call("set_estimate", mean, sigma)


def set_named_estimates(session: Session, named: Iterable[str]) -> None:
    """After set_parameters. C cannot tell a value that is given again from one that is left out."""
    known, estimated = names(session.manifest.parameters), names(session.manifest.estimated)
    places = [i for name in named for i in positions(name, known, "parameter")]
    if values := {known[i]: session.parameters[0, i] for i in places if known[i] in estimated}:
        set_estimate(session, values, None)


def _with_gaps(given: Any, known: list[str], kind: str) -> Array:
    """A number for each name, with NaN for one that is left out or None."""
    if given is None or isinstance(given, Mapping):
        given = {name: value for name, value in (given or {}).items() if value is not None}
    elif type(given) in (list, tuple):
        given = [np.nan if each is None else each for each in given]
    return to_vector(given, known, kind, np.full(len(known), np.nan))
