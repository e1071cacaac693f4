"""A peer in its own process, as the race and the tuning see it."""

import math
import time
from collections.abc import Mapping
from typing import Any

from forestep.runtime import Controller

from ..peers.base import Peer
from ..plant import Plant, designer_of
from .isolation import Isolated
from .laps import Driver, Lap

_BUILD_SECONDS = 600.0
_SPARE_SECONDS = 0.5
_SAMPLE_SECONDS = 8.0  # one sample may take this, or a tenth of a longer loop's limit
_PLANT_SECONDS = 0.05  # a sample, for simulating it and passing the numbers


class PeerProcess:
    """A call raises Lost if the peer crashes or hangs, and CannotPose if it refuses."""

    def __init__(self, kind: type[Peer], ours: Controller, plant: Plant) -> None:
        choices = designer_of(ours).design().choices
        sizes = choices.horizons[-1], choices.depths[0]
        self._process = Isolated(lambda: Driver(kind(ours, *sizes), plant))
        self.kind, self.build_seconds = kind, 0.0
        self._built: Mapping[str, Any] | None = None
        self._first_build: float | None = None

    @property
    def spent(self) -> float:
        """CPU seconds so far, without the first build."""
        return self._process.spent - (self._first_build or 0.0)

    def lap(
        self, options: Mapping[str, Any], steps: int, seconds: float, failures: float = math.inf
    ) -> Lap:
        """A loop with these options, cut short after so many seconds of solving or failures."""
        built, self._built = self._built, None
        if options != built:
            started = time.perf_counter()
            self._process.call(_BUILD_SECONDS, "build", options)
            self.build_seconds += time.perf_counter() - started
            self._first_build = self._first_build or self._process.spent
        limit = min(1.5 * seconds + _SPARE_SECONDS, max(_SAMPLE_SECONDS, seconds / 10))
        whole = seconds + limit + _PLANT_SECONDS * steps
        lap: Lap = self._process.call(limit, "lap", steps, seconds, failures, whole=whole)
        self._built = dict(options)
        return lap

    def close(self) -> None:
        self._process.close()
