"""Records a closed loop as calls into C, and repeats them on an emulated board."""

import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from forestep.runtime import BuildError, Controller
from forestep.runtime.controller import session_of
from forestep.runtime.library import Instance

from ..loop import simulate
from ..run import Run
from ..scenario import Scenario
from .boards import Board

# In the order of replay.c.
_FUNCTIONS = (
    *("step", "observe", "set_parameters", "select_point", "get_target", "set_estimate"),
    *("reset", "set_previous_input"),
)
_SHIFT = 6  # an instruction takes two to this power of the emulator's nanoseconds
_SPINS = 500_000
_SPIN_SLACK = 100  # instructions around the known loop, which read the clock
_ENDINGS = {
    3: "the processor faulted",
    4: "the solver refused a call",
    5: "QEMU could not open a file in the temporary folder",
}


class _Recorder:
    """Stands in for a controller's C instance, and notes what goes to it."""

    def __init__(self, instance: Instance, estimates: bool) -> None:
        self._instance, self._estimates = instance, estimates
        self.samples: list[bytes] = []
        self._pending = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._instance, name)

    def call(self, name: str, *arguments: Any) -> None:
        if name != "set_settings":  # a loop without delay only restores them
            numbers = [each for each in arguments if isinstance(each, int)]
            arrays = [each for each in arguments if getattr(each, "dtype", None) == np.float64]
            self._pending += self.packed(name, sum(numbers), *arrays)
        self._instance.call(name, *arguments)

    def step(self, mode: int) -> bytes:
        state: Any = [] if self._estimates else self._instance.state
        self.samples.append(self._pending + self.packed("step", 0, state))
        self._pending = b""
        return self._instance.step(mode)

    def packed(self, function: str, number: int, *arrays: Any) -> bytes:
        values = np.concatenate([[], *map(np.ravel, arrays)]).astype(self._instance.state.dtype)
        return (
            struct.pack("<3i", _FUNCTIONS.index(function), number, values.size) + values.tobytes()
        )


def record(controller: Controller, scenario: Scenario, noise: bool) -> tuple[Run, bytes]:
    """The closed loop on the host, and its calls.

    The recorded states follow from the host's inputs, so the replay is told that those were
    applied. Otherwise a rounding error could grow in the estimator, with no plant to correct it.
    """
    session = session_of(controller)
    instance = session.instance
    recorder: Any = _Recorder(instance, bool(controller.measurements))
    session.instance = recorder
    try:
        run = simulate(controller, scenario, noise=noise)
    finally:
        session.instance = instance
    pairs = zip(recorder.samples, run.u, strict=True)
    return run, b"".join(calls + recorder.packed("set_previous_input", 0, u) for calls, u in pairs)


@dataclass(frozen=True, eq=False)
class Counts:
    """What the board did. The arrays have a row per sample."""

    instructions: Any
    iteration: Any  # the instructions of the longest
    status: Any
    horizon: Any
    u: Any
    init: int  # instructions
    stack: int  # bytes


def replay(board: Board, program: Path, calls: bytes, inputs: Any, stack: int) -> Counts:
    """Run the program under QEMU, and watch this many bytes of its stack.

    inputs: the NumPy type of one sample's.
    """
    (program.parent / "calls").write_bytes(struct.pack("<2I", _SPINS, stack) + calls)
    command = [board.tools.emulator, *board.machine, "-icount", f"shift={_SHIFT},sleep=off"]
    for device in ("-nic", "-display", "-monitor", "-serial"):
        command += [device, "none"]
    done = subprocess.run(
        [*command, "-semihosting", "-kernel", program.name],
        cwd=program.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        cause = _ENDINGS.get(done.returncode, f"it said: {done.stderr.strip()[-1000:]}")
        raise BuildError(
            f"The run under {board.tools.emulator} failed: {cause}. Check the emulator with the "
            "self-test of an export."
        )
    written = (program.parent / "counts").read_bytes()
    spin, init, used = struct.unpack("<3Q", written[-24:])
    if not 0 <= (spin >> _SHIFT) - 2 * _SPINS <= _SPIN_SLACK:
        raise BuildError(
            f"{board.tools.emulator} counted {spin >> _SHIFT} instructions in a loop of "
            f"{2 * _SPINS}, so its counts cannot be used. QEMU 7.2 is known to count them."
        )
    fields = [("time", "<i8"), ("iteration", "<i8"), ("status", "<i4"), ("horizon", "<i4")]
    rows = np.frombuffer(written[:-24], np.dtype([*fields, ("u", inputs)], align=True))
    return Counts(
        rows["time"] >> _SHIFT,
        rows["iteration"] >> _SHIFT,
        rows["status"],
        rows["horizon"],
        rows["u"],
        init >> _SHIFT,
        used,
    )
