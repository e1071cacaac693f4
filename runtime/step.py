"""What a sample returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .branches import in_words, relabel
from .evidence import Certificate, LimitReport, certificate_of, limits_of
from .manifest import Manifest, names
from .reasons import REASONS
from .statuses import STATUSES, WITH_PLAN
from .values import Array, positions

_FALLBACKS = ("restart", "full_solve", "own_sqp", "interior", "old_target")  # C's bits
_LAST_INPUT = 9  # of C's faults; its message has a remedy of its own


@dataclass(frozen=True, eq=False)
class Layout:
    """The nodes of a controller's tree at its longest horizon, and the types to decode with."""

    manifest: Manifest
    statuses: list[str]
    parent: NDArray[np.int_]
    stage: NDArray[np.int_]
    realisation: NDArray[np.int_]
    probability: Array

    def __post_init__(self) -> None:
        for shared in (self.parent, self.stage, self.realisation, self.probability):
            shared.flags.writeable = False  # every plan holds a view

    def __reduce__(self) -> tuple[Any, ...]:
        columns = (self.parent, self.stage, self.realisation, self.probability)
        return Layout, (self.manifest, self.statuses, *columns)

    @cached_property
    def result_type(self) -> np.dtype[Any]:
        return self.manifest.records["result"]

    @cached_property
    def input_count(self) -> int:
        return len(self.manifest.inputs)

    @cached_property
    def status_byte(self) -> int:
        """Where a result has its status; every sample reads that, so it skips the decoding."""
        fields: Any = self.result_type.fields
        return int(fields["status"][1])

    def plan(self, horizon: int, values: Array) -> "Plan":
        """From the inputs of the inner nodes, then the states of all, then their algebraic
        variables, which the first solvers did not give, and last a free duration."""
        inner, nodes = np.searchsorted(self.stage, [horizon, horizon + 1])
        states, inputs = names(self.manifest.states), names(self.manifest.inputs)
        samples = np.cumsum([0, *(self.manifest.grid or [1] * horizon)])
        times = samples * self.manifest.sample_time
        if self.manifest.free_duration:
            values, times = values[:-1], values[-1] * (samples / samples[-1])
        split = inner * len(inputs)
        x = values[split : split + nodes * len(states)].reshape(nodes, -1)
        z = values[split + x.size :].reshape(nodes, -1)
        return Plan(
            x,
            values[:split].reshape(inner, -1),
            self.parent[:nodes],
            self.stage[:nodes],
            self.realisation[:nodes],
            self.probability[:nodes],
            states,
            inputs,
            z,
            names(self.manifest.algebraics)[: z.shape[1]],
            times[self.stage[:nodes]],
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """The predicted states and inputs, on the nodes of the tree in breadth-first order.

    Without branching, row k is stage k. `plan["level"]` is one variable's column.

    Attributes:
        x: The states, with a row per node.
        u: The inputs, with a row for each node that has children.
        z: The algebraic variables, with a row per node.
        parent: Each node's parent, which is -1 for the root.
        stage: Each node's stage.
        time: Each node's time from the root.
        realisation: The index of the realisation that leads to each node.
        probability: The probability of reaching each node.
        states: The names of the columns of `x`.
        inputs: Those of `u`.
        algebraics: Those of `z`.
    """

    x: Array
    u: Array
    parent: NDArray[np.int_]
    stage: NDArray[np.int_]
    realisation: NDArray[np.int_]
    probability: Array
    states: list[str]
    inputs: list[str]
    z: Array = field(default_factory=lambda: np.empty((0, 0)))
    algebraics: list[str] = field(default_factory=list)
    time: Array = field(default_factory=lambda: np.empty(0))  # of each node, from the root

    def __getitem__(self, name: str) -> Array:
        known = self.states + self.inputs + self.algebraics
        kind = "state, input or algebraic variable" if self.algebraics else "state or input"
        where = np.array(positions(name, known, kind))
        for values in (self.x, self.u, self.z):
            if where[0] < values.shape[1]:
                break
            where -= values.shape[1]
        return values[:, where[0]].copy() if name in known else values[:, where]


class Step:
    """The outcome of one call. It is decoded on demand and never changes."""

    def __init__(self, answer: bytes, layout: Layout) -> None:
        self._answer, self._layout = answer, layout

    @cached_property
    def _fields(self) -> Any:
        return np.frombuffer(self._answer, self._layout.result_type, 1)[0]

    @cached_property
    def _tree(self) -> Layout:
        layout = self._layout
        if not layout.manifest.axes:
            return layout
        realisation, probability = relabel(layout.parent, layout.stage, self._fields)
        return replace(layout, realisation=realisation, probability=probability)

    @property
    def u(self) -> Array:
        """The input to apply: finite and within its limits, whatever the status."""
        return np.frombuffer(
            self._answer, self._layout.manifest.real, self._layout.input_count
        ).astype(float)

    @property
    def status(self) -> str:
        """Either "solved", or another of those in docs/statuses.md."""
        return self._layout.statuses[self._answer[self._layout.status_byte]]

    @property
    def horizon(self) -> int:
        """The longest horizon that was solved in this sample."""
        return int(self._fields["horizon"])

    @property
    def reason(self) -> str:
        """Why an adaptive horizon was this long, in a word of docs/horizon.md; else empty."""
        known = "reason" in (self._layout.result_type.names or ())
        return ["", *REASONS][self._fields["reason"]] if known else ""

    @property
    def objective(self) -> float:
        """The cost of the plan, or NaN if there is none."""
        return float(self._fields["objective"])

    @property
    def iterations(self) -> int:
        """The iterations of all solves in this call."""
        return int(self._fields["iterations"])

    @property
    def residual(self) -> float:
        """The largest scaled KKT residual; NaN if none was computed, as in path following."""
        return float(self._fields["residual"])

    @property
    def certificate(self) -> Certificate:
        """What the verifier measured before it gave this status."""
        return certificate_of(self._fields)

    @property
    def limits(self) -> dict[str, LimitReport]:
        """The margin and the price of each bound and constraint in the plan, by its name."""
        return limits_of(self._fields, self._layout.manifest)

    @property
    def in_region(self) -> bool:
        """Whether the plan ends in the terminal region."""
        return bool(self._fields["in_region"])

    @property
    def seconds(self) -> float:
        """The time of the C call."""
        return float(self._fields["seconds"])

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """Which of "restart", "full_solve", "own_sqp", "interior" and "old_target" were needed."""
        return tuple(
            name for bit, name in enumerate(_FALLBACKS) if self._fields["fallback"] >> bit & 1
        )

    @cached_property
    def plan(self) -> Plan | None:
        """The predicted states and inputs. It is None if the solve failed, and after `prepare`."""
        rest = self._answer[self._layout.result_type.itemsize :]
        values = np.frombuffer(rest, self._layout.manifest.real).astype(float)
        if not values.size:
            return None
        plan = self._tree.plan(self.horizon, values)
        if "overrun" in (self._layout.result_type.names or ()):
            cut = self._fields["overrun"] * self._layout.manifest.sample_time
            plan.time[plan.stage == self.horizon] -= cut
        return plan

    @property
    def message(self) -> str:
        """The status in words; for a failure, where it lies and what to try."""
        explanation, remedy = STATUSES[self.status]
        parts = [explanation]
        if "full_solve" in self.fallbacks:
            parts.append("The path was not followed, so this is a full solve.")
        if "old_target" in self.fallbacks:
            parts.append(
                "No target was found for the parameters, so the last one stays. Check that a "
                "steady state exists within the limits."
            )
        if self.status not in WITH_PLAN:
            parts += [self._fault(), "" if self._fields["fault"] == _LAST_INPUT else remedy]
            parts.append("The input is the safe one.")
        elif self._layout.manifest.axes and (left_out := int(self._fields["left_out"])) >= 0:
            parts = [
                f"The realisation {left_out} ({in_words(self._layout.manifest, left_out)}) is not "
                f"in the tree. Under this plan, {self._fault()} Raise Critical(kept=...), or the "
                "deadline or iteration budget if there is one."
            ]
        else:
            parts.append(self._fault())
        return " ".join(part for part in parts if part)

    def _fault(self) -> str:
        fields, manifest = self._fields, self._layout.manifest
        index, amount, limits = (
            fields["fault_index"],
            fields["fault_amount"],
            names(manifest.limits),
        )
        where = f"at stage {fields['fault_stage']}{self._scenario(fields['fault_node'])}"
        match fields["fault"]:
            case 1 if index == len(limits):
                return f"The plan ends {amount:.4g} radii outside the terminal region {where}."
            case 1 if not manifest.limits[index].sided:
                return f"{limits[index]!r} is violated by {abs(amount):.4g} {where}."
            case 1:
                side = "above its max" if amount > 0 else "below its min"
                return f"{limits[index]!r} is {abs(amount):.4g} {side} {where}."
            case 2:
                name = (manifest.states + manifest.unmeasured + manifest.algebraics)[index].name
                return f"It came from the dynamics of {name!r}, or their derivative, {where}."
            case 3:
                return f"It came from the constraint {limits[index]!r}, or its derivative, {where}."
            case 4:
                return f"It came from the cost, or its derivative, {where}."
            case 5:
                return f"It came from a second derivative {where}."
            case 7:
                name = (manifest.states + manifest.unmeasured)[index].name
                return f"It errs in {name!r} by about {amount:.2g} {where}."
            case 8:
                return f"It errs in the integrated cost {where}."
            case 9:
                side = "above its max" if amount > 0 else "below its min"
                return (
                    f"The input {manifest.inputs[index].name!r} that was applied last is "
                    f"{abs(amount):.4g} {side}, which is more than it may change in a sample. The "
                    "bound has priority, so the next sample starts within it. For a slower way "
                    "back, widen the bound with set_limits() and narrow it step by step."
                )
            case 10:
                return (
                    "The deadline came before every realisation was checked, though none was found "
                    "to cross a limit. Lengthen the deadline, or lower Critical(checked=...)."
                )
            case 11:
                return (
                    "This is the minimum that the guess leads to, but holding the last input would "
                    "cost less. Leave the guess out to start from that."
                )
        return ""

    def _scenario(self, node: int) -> str:
        layout = self._tree
        if not layout.manifest.uncertain or node == 0:
            return ""
        named = in_words(layout.manifest, int(layout.realisation[node]))
        path: list[str] = []  # the branches taken
        while node > 0:
            if layout.probability[node] < layout.probability[layout.parent[node]]:
                path.insert(0, str(layout.realisation[node]))
            node = layout.parent[node]
        return f" of the scenario {'-'.join(path) or 'nominal'} ({named})"

    def __repr__(self) -> str:
        return f"Step(status={self.status!r}, u={self.u.tolist()}, horizon={self.horizon})"


def result_of(step: Step) -> Any:
    """Every member of the C result, by name. Not public."""
    return step._fields
