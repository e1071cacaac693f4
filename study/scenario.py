"""What happens to a plant during a closed-loop run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from forestep.runtime.errors import InputError
from forestep.runtime.settings import MAX_DELAY
from forestep.runtime.values import check_count, check_positive, make_plain


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What happens to the plant in a simulation.

    Steps count from 0. States are lists in declared order, or dicts by name.

    Args:
        steps: The number of samples.
        start: The first state. By default it is the states' declared `start`.
        noise: The standard deviation of the measurement noise: one number, or one per state. If the
            plant has measurements it is one per measurement, and by default the declared one.
        realisations: The index of the true realisation at each step; the list repeats. By default
            it is the nominal one. With `Critical` too, it is an index into the whole grid.
        changes: By step, an operating point's name or parameter values by name. A value may be a
            row per stage, to preview it along the horizon.
        pulses: By step, a state that replaces the true one before that step.
        plant: The plant's integrator: "model", "accurate" (SUNDIALS), an `RK4` or a `Collocation`.
        true: Parameters of the plant, by name, of which the controller is not told. A value may be
            a series with a row per step, whose last row holds onwards. Uncertain ones can be named
            too.
        previews: A series by parameter. At each step the controller is given the rows ahead, and
            the plant the present one unless `true` names it.
    """

    steps: int = 50
    start: Any = None
    noise: Any = None
    realisations: Sequence[int] = ()
    changes: Mapping[int, str | Mapping[str, Any]] = field(default_factory=dict)
    pulses: Mapping[int, Any] = field(default_factory=dict)
    plant: Any = "model"
    true: Mapping[str, Any] = field(default_factory=dict)
    previews: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        make_plain(self)
        check_count(self.steps, "steps", size="steps in a closed loop")
        for events in (self.changes, self.pulses):
            if not isinstance(events, Mapping):
                raise InputError(f"Give changes and pulses as dicts by step; got {events!r}.")
            for step in events:
                check_count(step, "The step of a change or pulse", least=0)
        for name, given in (("true", self.true), ("previews", self.previews)):
            if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
                raise InputError(f"Give `{name}` as a dict by parameter name; got {given!r}.")
        for realisation in self.realisations:
            check_count(realisation, "A realisation", least=0)


@dataclass(frozen=True, kw_only=True)
class Delay:
    """When an input starts to act in a simulation. Until then, the one before it does.

    The parts add up. Samples that fall in a running computation are skipped.

    Args:
        samples: A fixed latency. Solves overlap, so every sample gets one, unless `blocking` is
            set.
        per_iteration: Samples of computing per solver iteration, which is repeatable.
        slowdown: The measured solve time is multiplied by this, for a slower processor.
        blocking: Whether the fixed latency counts as computing.
        compensate: Whether the controller predicts the state over the last delay seen.
    """

    samples: float = 0.0
    per_iteration: float = 0.0
    slowdown: float = 0.0
    blocking: bool = False
    compensate: bool = False

    def __post_init__(self) -> None:
        make_plain(self)
        for name in ("samples", "per_iteration", "slowdown"):
            if getattr(self, name) != 0:
                check_positive(getattr(self, name), f"The delay's {name}, unless it is 0,")
        if self.compensate and self.samples > MAX_DELAY:
            raise InputError(f"At most {MAX_DELAY} samples can be compensated. Shorten the delay.")
