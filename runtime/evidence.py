"""What the verifier measured of a step, and how the plan stands to each limit."""

import math
from dataclasses import dataclass, fields
from typing import Any

from .errors import unknown
from .manifest import Manifest, names


@dataclass(frozen=True)
class Certificate:
    """What the verifier measured. A figure that it did not measure is NaN.

    Attributes:
        stationarity: The largest scaled KKT residual of a solution.
        violation: How far an accurate simulation of the sample in which the input acts crosses a
            hard limit, in any realisation, as a share of that limit's scale.
        integration_error: The integrator's largest error in that sample, and in the stages of the
            plan that needed a check, as a share of a state's scale.
        input_error: How far the input of a shortened sample is estimated to be from that of the
            longest horizon, as a share of its range. It is 0 if the whole horizon was solved.
    """

    stationarity: float = math.nan
    violation: float = math.nan
    integration_error: float = math.nan
    input_error: float = math.nan


@dataclass(frozen=True)
class LimitReport:
    """How a plan stands to a bound or a constraint, in the user's units. NaN without a plan.

    Attributes:
        margin: The least distance to the limit at any node of the plan. It is negative if the limit
            is crossed. With `between=True`, it is a lower bound between the nodes too.
        price: By how much the objective would fall, per unit that the limit gave way at all nodes.
            It is the sum of the multipliers' sizes, each weighted by its node's probability.
    """

    margin: float = math.nan
    price: float = math.nan


class LimitReports(dict[str, LimitReport]):
    """By the limit's name. An element of a vector is named like "x[2]"."""

    def __missing__(self, name: str) -> LimitReport:
        raise unknown("limit", name, list(self))


def certificate_of(result: Any) -> Certificate:
    """A solver that was built before there was a verifier has measured nothing."""
    known = [each.name for each in fields(Certificate) if each.name in result.dtype.names]
    return Certificate(**{name: float(result[name]) for name in known})


def limits_of(result: Any, manifest: Manifest) -> LimitReports:
    reports, measured = LimitReports(), "margin" in result.dtype.names
    for row, name in enumerate(names(manifest.limits)):
        if name not in reports and not name.startswith("held("):
            figures = (float(result[key][row]) for key in ("margin", "price") if measured)
            reports[name] = LimitReport(*figures)
    return reports
