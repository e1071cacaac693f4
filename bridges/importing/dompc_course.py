"""Where a do-mpc controller starts, and what its functions of time tell it from there on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forestep.runtime.errors import InputError
from forestep.runtime.values import Array
from forestep.study import Scenario

from ..signals import base_name
from .draft import numbers, refusal


@dataclass(frozen=True, eq=False)
class Course:
    """`tvp` runs by step, stage and element, and `p` by step, combination and element."""

    x0: Array
    u0: Array
    z0: Array
    tvp: Array
    p: Array

    @property
    def uncertain(self) -> Any:
        """For each element of p, whether the combinations differ in it."""
        return (self.p != self.p[:, :1]).any(axis=(0, 1))


def course_of(mpc: Any, steps: int, rewind: bool) -> Course:
    """At most this many steps: fewer if a function runs out of data.

    rewind: if the controller has run, start where it did, not where it is.
    """
    x0, u0, z0, now = numbers(mpc._x0), numbers(mpc._u0), numbers(mpc._z0), mpc._t0
    if rewind and len(mpc.data["_time"]):
        first = mpc._opt_p(mpc.data["opt_p_num"][0])
        x0, u0, now = numbers(first["_x0"]), numbers(first["_u_prev"]), mpc.data["_time"][0]
        z0 = numbers(mpc.data["_z"][0])
    settings, now, tvp, p = mpc.settings, numbers(now)[0], [], []
    for step in range(steps):
        try:
            ahead, combinations = numbers(mpc.tvp_fun(now)), numbers(mpc.p_fun(now))
        except Exception as error:
            if step and isinstance(error, LookupError):
                break
            raise InputError(
                f"The tvp_fun or p_fun fails at the time {now:g}, with {error!r}. Correct it."
            ) from error
        tvp.append(ahead.reshape(settings.n_horizon + 1, mpc.model.n_tvp))
        p.append(combinations.reshape(mpc.n_combinations, mpc.model.n_p))
        now = now + settings.t_step
    course = Course(x0, u0, z0, np.array(tvp), np.array(p)[:, : None if settings.n_robust else 1])
    if (course.p != course.p[0])[:, :, course.uncertain].any():
        raise refusal(
            "The p_fun",
            "its scenarios change with time, and forestep's are fixed",
            "Make what moves a _tvp, and keep the deviations from it as _p",
        )
    return course


def following(scenario: Scenario, names: Sequence[str], tables: Array) -> Scenario:
    """With the parameters that it does not name itself going as the tables do, which run by step,
    stage and name. Those that slide along the horizon become previews, and the others changes."""
    if len(tables) < scenario.steps:
        raise InputError(
            f"The tvp_fun or p_fun runs out of data after {len(tables)} steps. Simulate no more."
        )
    previews, changes = dict(scenario.previews), dict(scenario.changes)
    own = {*previews, *(name for change in changes.values() for name in change)}
    places = np.add.outer(*map(np.arange, tables.shape[:2]))
    for name, table in zip(names, tables.transpose(2, 0, 1), strict=True):
        if own & {name, base_name(name)} or (table == table[0, 0]).all():
            continue
        series = np.r_[table[:, 0], table[-1, 1:]]
        if np.allclose(table, series[places], rtol=0, atol=1e-9 * np.ptp(series)):
            previews[name] = series
            continue
        for step in [0, *(1 + np.flatnonzero((table[1:] != table[:-1]).any(axis=1))).tolist()]:
            change = changes.get(step, {})
            changes[step] = change if isinstance(change, str) else {**change, name: table[step]}
    return replace(scenario, previews=previews, changes=changes)
