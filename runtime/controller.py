"""A built solver, opened from Python."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .derivatives import Derivatives, derivatives_by
from .errors import InputError, unknown
from .estimate import Estimate, observe, require_estimator, set_estimate, set_named_estimates
from .manifest import Manifest, names
from .precision import check_range, limits_in
from .saved import restore_state, save_state
from .session import Session
from .settings import Settings
from .step import Plan, Step
from .target import Target, target_of
from .values import Array, check_finite, positions, to_array, to_vector, updated_table

_FEEDBACK, _FROM_ESTIMATE = 1, 2  # the bits of host_step's mode


class Controller:
    """One instance of a solver, as `generate` or `Controller.load` returns it.

    States and inputs are sequences or arrays in declared order, or dicts by name. A refused
    argument raises `InputError` and changes nothing.

    Threads that share a controller take turns, a call at a time. `copy.copy`, `copy.deepcopy` and
    `pickle` give an independent controller in the same state, and copies run in parallel. A pickle
    holds the solver's libraries, and is for passing a controller between processes with the same
    forestep. To store one, keep its folder and use `save`.

    Attributes:
        folder (Path): The solver's folder.
        states (list[str]): The names of the states, in declared order.
        inputs (list[str]): The names of the inputs.
        measurements (list[str]): The names of the measurements.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._session = Session.open(self.folder)
        manifest = self._session.manifest
        self.states, self.inputs = names(manifest.states), names(manifest.inputs)
        self.measurements = names(manifest.measurements)

    def __copy__(self) -> "Controller":
        twin = object.__new__(type(self))
        changeable = ("_session", "states", "inputs", "measurements")
        own = {name: copy.copy(vars(self)[name]) for name in changeable}
        vars(twin).update(vars(self) | own)
        return twin

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Controller":
        """Open the folder that `generate` made. CasADi is not needed."""
        return cls(folder)

    @property
    def design(self) -> dict[str, Any]:
        """The offline design, as `forestep design --json` prints it."""
        return copy.deepcopy(self._session.manifest.design)

    @property
    def settings(self) -> Settings:
        """The `Settings` in force. They can be assigned between samples."""
        return self._session.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise InputError(f"settings must be a forestep.runtime.Settings; got {settings!r}.")
        with self._session as session:
            session.set_settings(settings)

    def observe(self, y: Any) -> Estimate:
        """Estimate this sample's state from its measurements `y`, a sequence or a dict by name.

        NaN, None or a missing name means that the sensor gave no reading.
        """
        with self._session as session:
            return observe(session, y)

    def set_estimate(self, values: Any = None, *, spread: Any = None) -> None:
        """Set the estimate of states and drifting parameters, or how unsure it is.

        `values` and their standard deviations `spread` are given by name or in order.
        """
        with self._session as session:
            set_estimate(session, values, spread)

    def step(self, x: Any = None) -> Step:
        """Solve for the state `x`, or else for the estimate, and choose the next horizon."""
        return self._sample(x, 0)

    def prepare(self, x: Any = None) -> Step:
        """Solve ahead for the state that the model predicts from the last sample, or for `x`."""
        with self._session as session:
            if x is None and not session.has_run and not self.measurements:
                raise InputError(
                    "There is no sample to predict from. Give prepare() the expected state."
                )
            result = session.instance.struct("result", {})
            session.instance.call("prepare", None if x is None else self._state(x), result)
            return Step(result.tobytes(), session.layout)

    def feedback(self, x: Any = None) -> Step:
        """Follow the prepared solution to `x` or the estimate; failing that, solve in full."""
        return self._sample(x, _FEEDBACK)

    def skip(self) -> None:
        """Tell the controller that a sample passed without a call, under the last input."""
        with self._session as session:
            session.instance.call("skip")

    def sensitivity(self, x: Any) -> Plan:
        """The last plan moved to the first state `x` by the KKT sensitivity.

        The active limits are frozen, and the last input is the previous one. Call it straight after
        a "solved" step. If that step was shortened on the tail, the whole problem is solved first.
        """
        with self._session as session:
            size = session.manifest.max_nodes
            states, inputs = (
                np.full(size * len(group), np.nan) for group in (self.states, self.inputs)
            )
            session.instance.call("sensitivity", self._state(x), states, inputs)
            if session.manifest.axes:  # critical scenarios come and go
                session.read_tree()
            inputs = inputs[~np.isnan(inputs)]
            horizon = session.layout.stage[len(inputs) // len(self.inputs)]
            nodes = np.searchsorted(session.layout.stage, horizon + 1)
            z = session.instance.moved_algebraics(size * len(session.manifest.algebraics))
            return session.layout.plan(
                horizon, np.r_[inputs, states[: nodes * len(self.states)], z]
            )

    def derivatives(self, name: str, *, retarget: bool = True) -> Derivatives:
        """The slopes of the last first input and objective, by a parameter or a measured state.

        The result has them in `u` and `objective`. If `name` is a vector or a matrix, their last
        axes have its shape. A previewed parameter moves at all stages together. The active limits
        stay active, and the terminal ingredients follow a parameter unless `retarget` is false.

        Call it straight after a "solved" step. If that step was shortened on the tail, the whole
        problem is solved first.
        """
        with self._session as session:
            return derivatives_by(session, name, retarget)

    def set_guess(self, values: Mapping[str, Any]) -> None:
        """Start the next solve from these `values` by variable name: one each, or a row per stage.

        The last row holds to the end. States left out are simulated, and inputs left out stay as
        last applied. The solver stays with the minimum that the guess leads to.
        """
        with self._session as session:
            known = self.states + self.inputs + names(session.manifest.algebraics)
            stages = session.manifest.horizons[-1] + 1
            table = updated_table(
                np.full((1, len(known)), np.nan), values, known, stages, "variable"
            )
            parts = np.split(table, np.cumsum([len(self.states), len(self.inputs)]), axis=1)
            session.instance.call("set_guess", *map(np.ascontiguousarray, parts), stages)

    def reset(self) -> None:
        """Forget plans, estimates and past inputs; start a new batch. Settings and data stay."""
        with self._session as session:
            session.instance.call("reset")
            session.has_run = False

    def save(self) -> bytes:
        """All that the controller knows: plans, estimate, past inputs, settings and data."""
        with self._session as session:
            return save_state(session)

    def restore(self, data: bytes) -> None:
        """Go on, bit for bit, as the controller that saved `data` would have.

        That must be one of the same solver. Damaged bytes, or another solver's, are refused.
        """
        with self._session as session:
            restore_state(session, data)

    def set_previous_input(self, u: Any) -> None:
        """Tell the controller that `u` was applied, and not the input that it returned."""
        values = check_finite(to_vector(u, self.inputs, "input"), self.inputs, "input")
        with self._session as session:
            session.instance.call("set_previous_input", values)

    def set_operating_point(self, name: str) -> None:
        """Switch to the operating point of this `name`, and return to the longest horizon."""
        with self._session as session:
            points = [point.name for point in session.manifest.points]
            if name not in points:
                raise unknown("operating point", name, points)
            session.select_point(points.index(name))

    def set_parameters(self, values: Mapping[str, Any], *, retarget: bool = True) -> None:
        """Change parameters, given as `values` by name.

        A row per stage previews a parameter, and the last row then holds. A preview does not move
        on by itself, so set it again at each sample. The next sample designs the terminal
        ingredients again for the last row, unless `retarget` is false.
        """
        with self._session as session:
            manifest = session.manifest
            stages = manifest.horizons[-1] + 1
            table = updated_table(session.parameters, values, names(manifest.parameters), stages)
            session.set_parameters(table, bool(retarget))
            if manifest.estimated:
                set_named_estimates(session, values)

    def target(self, realisation: int | None = None) -> Target:
        """The terminal ingredients in force, by default the nominal realisation's."""
        with self._session as session:
            return target_of(session, realisation)

    def set_limits(self, name: str, *, min: Any = None, max: Any = None) -> None:
        """Move the `min` or `max` of the limit of this `name`. Infinity removes one.

        The name is that of a variable that was declared with a bound, of a constraint, or like
        "change(u)". The terminal ingredients stay as designed.
        """
        with self._session as session:
            known = list(session.limits)
            chosen = [known[i] for i in positions(name, known, "limit")]
            sides = np.array([session.limits[each] for each in chosen])
            for side, given in zip(sides.T, (min, max), strict=True):
                if given is not None:
                    single = to_array(given, f"A limit of {name!r}").size == 1
                    side[:] = np.ravel(given) if single else to_vector(given, chosen, "limit")
            for each, (lower, upper) in zip(chosen, sides, strict=True):
                if not (lower <= upper and lower < np.inf and upper > -np.inf):
                    raise InputError(
                        f"The limits of {each!r} would be {lower} to {upper}. Keep min below max."
                    )
            for each, (lower, upper) in zip(chosen, sides.tolist(), strict=True):
                row = names(session.manifest.limits).index(each)
                kept = limits_in(session.manifest.precision, lower, upper)
                session.instance.call("set_limit", row, *map(float, kept))
                session.limits[each] = (lower, upper)

    def set_horizon(self, horizon: int | None) -> None:
        """Fix the horizon at one that was generated. None makes it adaptive again.

        In a batch, this sets the samples that are left.
        """
        with self._session as session:
            horizons = session.manifest.horizons
            if horizon is None and not session.manifest.adaptive:
                raise InputError(
                    "This solver's horizon is fixed. Generate it with Adaptive(min, max)."
                )
            if horizon is not None and horizon not in horizons:
                raise InputError(
                    f"The horizon {horizon!r} is not in this solver's bank, which goes from "
                    f"{horizons[0]} to {horizons[-1]}. Generate it with that horizon."
                )
            session.instance.call("set_horizon", int(horizon or 0))

    def set_robust_horizon(self, robust_horizon: int | str) -> None:
        """Switch to another `robust_horizon` of the list that was given to `generate`."""
        with self._session as session:
            trees = session.manifest.robust_horizons
            if robust_horizon not in trees:
                raise unknown("robust horizon", robust_horizon, trees)
            session.select_tree(trees.index(robust_horizon))

    def _sample(self, x: Any, mode: int) -> Step:
        session = self._session
        with session.lock:  # the same turn as `with session`, without two calls in Python
            state = session.instance.state
            if (type(x) is np.ndarray and x.dtype == float and x.shape == state.shape) or (
                type(x) is list and len(x) == len(state) and set(map(type, x)) == {float}
            ):
                state[:] = x
            elif x is None:
                require_estimator(session, "Give the state")
                state[:], mode = 0.0, mode | _FROM_ESTIMATE
            else:
                state[:] = to_vector(x, self.states, "state")
            answer = session.instance.step(mode)
            if len(answer) == session.layout.result_type.itemsize:  # no plan; C checked the state
                self._state(state if x is None else x)
            session.has_run = True
            return Step(answer, session.layout)

    def _state(self, x: Any) -> Array:
        values = check_finite(to_vector(x, self.states, "state"), self.states, "state")
        return check_range(values, self.states, "state", self._session.manifest.real)


def session_of(controller: Controller) -> Session:
    """What lies behind a controller, for the generator and the studies. Not public."""
    return controller._session  # noqa: SLF001 (this module's own)


def manifest_of(controller: Controller) -> Manifest:
    """What its solver's folder says. Not public."""
    return session_of(controller).manifest
