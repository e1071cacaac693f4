"""The design behind a generated controller, at any parameters."""

import functools
from typing import Any

import numpy as np

from forestep.runtime.values import Array

from ..describe import pickling
from ..describe.casadi_turn import casadi_turn
from ..describe.request import Request
from ..offline.design import Design
from ..offline.findings import NoDesign
from ..offline.targets import Point

_MOST_STEADY = 10_000


class Designer:
    """Gives the studies of a generated controller access to its design."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._design: Design | None = None
        self._point = functools.lru_cache(maxsize=64)(
            lambda values: self.design().point(np.array(values))
        )
        self.steady = functools.lru_cache(maxsize=_MOST_STEADY)(self._steady)

    @casadi_turn()
    def design(self) -> Design:
        """Made on first use: a cached solver needs it only to be studied."""
        if self._design is None:
            request = self._request
            self._design = Design(request.model, request.choices, request.translator)
        return self._design

    @casadi_turn()
    def point(self, parameters: Array) -> Point:
        """The ingredients for these parameters, declared or not."""
        for point in self.design().points.values():
            if np.array_equal(point.parameters, parameters):
                return point
        return self._point(tuple(parameters))

    @casadi_turn()
    def _steady(self, parameters: tuple[float, ...], realisation: int) -> Array | None:
        """The steady v of any realisation of the grid, if it has one."""
        theta = self.design().model.theta_of(np.array(parameters), realisation)
        try:
            return self.design().steady(theta).v
        except NoDesign:
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (pickling.dumps(self._request),)


def _unpickle(request: bytes) -> Designer:
    return Designer(pickling.loads(request))
