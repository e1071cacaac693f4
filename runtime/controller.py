"""A built solver, opened from Python."""

import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError, unknown
from .folder import read_manifest
from .library import Library
from .settings import Settings
from .step import Layout, Plan, Step
from .values import Array, check_finite, positions, to_array, to_vector, updated_table


class Controller:
    """One solver instance. Use it from one thread at a time; load the folder again for another.

    States and inputs are sequences in declared order, or dicts by name. A refused argument raises
    InputError and changes nothing.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._manifest = manifest = read_manifest(self.folder)
        self._library = Library(self.folder, manifest)
        self._designer: Callable[[Array], list[dict[str, Any]]] | None = None
        self._select_tree(0)
        self.states, self.inputs = self._layout.names("states"), self._layout.names("inputs")
        self._points = {
            point["name"]: np.array(point["parameters"]) for point in manifest["points"]
        }
        self._designed_for = next(iter(self._points.values()))
        self._parameters = self._designed_for[None, :]
        self._limits = {
            row["name"]: [
                -np.inf if row["min"] is None else row["min"],
                np.inf if row["max"] is None else row["max"],
            ]
            for row in manifest["limits"]
        }
        self._has_run = False
        self.settings = Settings(**manifest["settings"])

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Controller":
        """Open the folder that `generate` made. CasADi is not needed."""
        return cls(folder)

    @property
    def design(self) -> dict[str, Any]:
        """The offline design, as `forestep design --json` prints it."""
        return dict(copy.deepcopy(self._manifest["design"]))

    @property
    def settings(self) -> Settings:
        return self._settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise InputError(f"settings must be a forestep.runtime.Settings; got {settings!r}.")
        if self._manifest["backend"] == "acados":
            settings.check_for_acados()
        library = self._library
        library.call("set_settings", library.struct(library.settings_type, settings.as_numbers()))
        self._settings = settings

    def step(self, x: Any) -> Step:
        """Solve for the measured state, and choose the next horizon."""
        return self._sample(x, 0)

    def prepare(self, x: Any = None) -> Step:
        """Solve ahead for the state that the model predicts from the last sample, or for `x`."""
        if x is None and not self._has_run:
            raise InputError(
                "There is no sample to predict from. Give prepare() the expected state."
            )
        result = np.zeros((), self._library.result_type)
        self._library.call("prepare", None if x is None else self._state(x), result)
        return Step(result.tobytes(), self._layout)

    def feedback(self, x: Any) -> Step:
        """Follow the prepared solution to the measured state; failing that, solve in full."""
        return self._sample(x, 1)

    def skip(self) -> None:
        """Tell the controller that a sample passed without a call, under the last input."""
        self._library.call("skip")

    def sensitivity(self, x: Any) -> Plan:
        """The last plan moved to the first state `x` by the KKT sensitivity.

        The active limits are frozen, and the last input is the previous one.
        """
        size = self._manifest["max_nodes"]
        states, inputs = (
            np.full(size * len(names), np.nan) for names in (self.states, self.inputs)
        )
        self._library.call("sensitivity", self._state(x), states, inputs)
        inputs = inputs[~np.isnan(inputs)]
        horizon = self._layout.stage[len(inputs) // len(self.inputs)]
        return self._layout.plan(horizon, np.r_[inputs, states])

    def reset(self) -> None:
        """Forget plans and past inputs. Settings, parameters and limits stay."""
        self._library.call("reset")
        self._has_run = False

    def set_previous_input(self, u: Any) -> None:
        """For when the input applied was not the one returned."""
        values = check_finite(to_vector(u, self.inputs, "input"), self.inputs, "input")
        self._library.call("set_previous_input", values)

    def set_operating_point(self, name: str) -> None:
        """Switch to a declared operating point, and return to the longest horizon."""
        if name not in self._points:
            raise unknown("operating point", name, self._points)
        self._library.call("select_point", list(self._points).index(name))
        self._designed_for = self._points[name]
        self._parameters = self._designed_for[None, :]

    def set_parameters(self, values: Mapping[str, Any], *, retarget: bool = True) -> None:
        """Change parameters by name. A row per stage previews them; the last row then holds.

        The terminal ingredients are designed again for the last row, which takes milliseconds
        and returns to the longest horizon. `retarget=False` keeps them.
        """
        stages = self._manifest["horizons"][-1] + 1
        table = updated_table(self._parameters, values, self._layout.names("parameters"), stages)
        final = table[-1]
        if retarget and self._manifest["uses_targets"] and (final != self._designed_for).any():
            self._retarget(final)
        self._library.call("set_parameters", table, len(table))
        self._parameters = table

    def set_limits(self, name: str, *, min: Any = None, max: Any = None) -> None:
        """Move the bounds of a variable that has some, or a constraint's. Infinity removes one.

        The terminal ingredients stay as designed.
        """
        names = list(self._limits)
        chosen = [names[i] for i in positions(name, names, "limit")]
        sides = np.array([self._limits[each] for each in chosen])
        for side, given in zip(sides.T, (min, max), strict=True):
            if given is not None:
                single = to_array(given, f"A limit of {name!r}").size == 1
                side[:] = np.ravel(given) if single else to_vector(given, chosen, "limit")
        for each, (lower, upper) in zip(chosen, sides, strict=True):
            if not (lower <= upper and lower < np.inf and upper > -np.inf):
                raise InputError(
                    f"The limits of {each!r} would be {lower} to {upper}. Keep min below max."
                )
        for each, limits in zip(chosen, sides.tolist(), strict=True):
            self._library.call("set_limit", self._layout.names("limits").index(each), *limits)
            self._limits[each] = limits

    def set_horizon(self, horizon: int | None) -> None:
        """Fix the horizon at one that was generated; None makes it adaptive again."""
        if horizon is None and not self._manifest["adaptive"]:
            raise InputError("This solver's horizon is fixed. Generate it with Adaptive(min, max).")
        if horizon is not None and horizon not in self._manifest["horizons"]:
            horizons = self._manifest["horizons"]
            raise InputError(
                f"The horizon {horizon!r} is not in this solver's bank, which goes from "
                f"{horizons[0]} to {horizons[-1]}. Generate it with that horizon."
            )
        self._library.call("set_horizon", int(horizon or 0))

    def set_robust_horizon(self, robust_horizon: int | str) -> None:
        """Switch to another of the trees that were generated."""
        trees = self._manifest["robust_horizons"]
        if robust_horizon not in trees:
            raise unknown("robust horizon", robust_horizon, trees)
        self._select_tree(trees.index(robust_horizon))

    def _sample(self, x: Any, feedback: int) -> Step:
        state = self._library.state
        if (type(x) is np.ndarray and x.dtype == float and x.shape == state.shape) or (
            type(x) is list and len(x) == len(state) and set(map(type, x)) == {float}
        ):
            state[:] = x
        else:
            state[:] = to_vector(x, self.states, "state")
        answer = self._library.step(feedback)
        if len(answer) == self._layout.result_type.itemsize:  # no plan; C has checked the state
            check_finite(state, self.states, "state")
        self._has_run = True
        return Step(answer, self._layout)

    def _state(self, x: Any) -> Array:
        return check_finite(to_vector(x, self.states, "state"), self.states, "state")

    def _select_tree(self, index: int) -> None:
        library, manifest = self._library, self._manifest
        library.call("select_tree", index)
        nodes = np.zeros(manifest["max_nodes"], [("parent", "i4"), ("r", "i4"), ("p", "f8")])
        nodes = nodes[: library.list_nodes(nodes)]
        parent = nodes["parent"].astype(int)
        stage, start, end = np.zeros(len(nodes), dtype=int), 0, 1
        while end < len(nodes):
            start, end = end, int(np.searchsorted(parent, end))
            stage[start:end] = stage[start - 1] + 1
        columns = [parent, stage, nodes["r"].astype(int), nodes["p"].copy()]
        for each in columns:
            each.flags.writeable = False
        self._layout = Layout(manifest, library.result_type, library.statuses, *columns)

    def _retarget(self, parameters: Array) -> None:
        for name, declared in self._points.items():
            if np.array_equal(declared, parameters):
                self.set_operating_point(name)
                return
        if self._designer is None:
            raise InputError(
                "A loaded solver has terminal ingredients for its declared operating points only "
                f"({', '.join(self._points)}). Declare this one, open the solver with generate(), "
                "or pass retarget=False to keep the present ingredients."
            )
        library = self._library
        for r, fields in enumerate(self._designer(parameters)):
            library.call("set_target", r, library.struct(library.target_type, fields))
        self._designed_for = parameters
