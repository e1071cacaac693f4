"""Binds a solver's shared library, and owns the memory of one instance."""

import ctypes as ct
import functools
import os
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from .errors import BuildError, InputError
from .manifest import Manifest
from .memory import Memory
from .precision import to_real
from .thread_pool import ThreadPool

_POINTER, _INT, _REAL = ct.c_void_p, ct.c_int, "the solver's own type"
# The arguments after the solver.
_SIGNATURES: dict[str, list[Any]] = {
    "release": [],
    "reset": [],
    "skip": [],
    "prepare": [_POINTER] * 2,
    "host_nodes": [_POINTER],
    "sensitivity": [_POINTER] * 3,
    "set_settings": [_POINTER],
    "set_clock": [_POINTER] * 2,
    "set_parameters": [_POINTER, _INT],
    "select_point": [_INT],
    "set_limit": [_INT, _REAL, _REAL],
    "set_previous_input": [_POINTER],
    "set_horizon": [_INT],
    "select_tree": [_INT],
    "host_step": [_INT],
}
# A solver that an earlier version built lacks these, and one without sensors the first two.
_LATER: dict[str, list[Any]] = {
    "observe": [_POINTER] * 2,
    "set_estimate": [_POINTER] * 2,
    "set_guess": [*[_POINTER] * 3, _INT],
    "state_derivatives": [_INT, *[_POINTER] * 2],
    "parameter_derivatives": [_INT, *[_POINTER] * 2],
    "host_derivatives": [_INT, _REAL, *[_POINTER] * 3],
    "host_use_crew": [_POINTER],  # only on a large tree
    "keep_targets": [],
    "get_target": [_INT, _POINTER],
    "save": [_POINTER, ct.c_size_t],
    "restore": [_POINTER, ct.c_size_t],
}
_WRITE_ARRAYS = ("sensitivity", "state_derivatives", "parameter_derivatives", "host_derivatives")
_RETURN_NO_ERROR = ("keep_targets", "get_target", "release", "reset", "skip", "prepare", "observe")


def memory_needed(library: ct.CDLL, prefix: str) -> dict[str, int]:
    """The bytes that one instance of a freshly built library needs, with vectors and without."""
    function = library[f"{prefix}_host_memory_bytes"]
    function.restype = ct.c_size_t
    return {"memory_bytes": int(function(1)), "scalar_memory_bytes": int(function(0))}


class Instance:
    """One solver in memory of its own. The manifest gives the layout of its structs."""

    def __init__(self, library: ct.CDLL, manifest: Manifest) -> None:
        self.library, self._records, prefix = library, manifest.records, manifest.name
        nu, nd = len(manifest.inputs), len(manifest.states)
        known = _SIGNATURES | {k: v for k, v in _LATER.items() if hasattr(library, f"{prefix}_{k}")}
        self._functions = {name: library[f"{prefix}_{name}"] for name in known}
        self._real, real = manifest.real, np.ctypeslib.as_ctypes_type(manifest.real)
        for name, arguments in known.items():
            types = [real if each is _REAL else each for each in arguments]
            self._functions[name].argtypes = [_POINTER, *types]
        self._moved = getattr(library, f"{prefix}_host_moved_algebraics", None)
        self._error_text, status_text = (library[f"{prefix}_{n}_text"] for n in ("error", "status"))
        self._error_text.restype = status_text.restype = ct.c_char_p
        self.statuses: list[str] = []
        while (text := status_text(len(self.statuses)).decode()) != "unknown":
            self.statuses.append(text)

        self.memory, self._solver = Memory(manifest.memory_bytes), _POINTER()
        if error := library[f"{prefix}_init"](
            ct.byref(self._solver), self.memory.start, ct.c_size_t(manifest.memory_bytes)
        ):
            raise BuildError(f"The solver could not start: {self._error_text(error).decode()}.")
        weakref.finalize(
            self, _release, self._functions["release"], self._solver, self.memory
        ).atexit = False
        self.call("set_clock", ct.cast(library[f"{prefix}_host_clock"], _POINTER), None)
        self.memory.mark_fresh()
        self._prefix = prefix
        self._pool: ThreadPool | None = None

        # The fs_call of host.c: the solver, the state, the result, then the plan.
        per_node = nd + nu + len(manifest.algebraics)
        head = ct.sizeof(_POINTER) // self._real.itemsize
        result = self._records["result"].itemsize // self._real.itemsize
        block = np.zeros(head + nd + result + manifest.max_nodes * per_node + 1, self._real)
        block[:head].view(np.uintp)[0] = self._solver.value or 0
        self.state, self._answer = block[head : head + nd], block[head + nd :].data.cast("B")
        self._step = functools.partial(self._functions["host_step"], _POINTER(block.ctypes.data))

    def step(self, mode: int) -> bytes:
        """Run a sample from `state`, with the bits of host.c. Returns the result and the plan."""
        return self._answer[: self._step(mode)].tobytes()

    def use_threads(self, threads: int) -> None:
        """Start or stop helpers as needed. A small tree has no use for them."""
        if not self.offers("host_use_crew"):
            return
        pool = self._pool
        if not pool or (pool.threads, pool.process) != (threads, os.getpid()):
            pool = ThreadPool(self.library, self._prefix, threads) if threads > 1 else None
        self.call("host_use_crew", pool and pool.handle)
        self._pool = pool

    def list_nodes(self, nodes: Any) -> int:
        """Fill records of (parent, realisation, probability). Returns how many."""
        return int(self._functions["host_nodes"](self._solver, nodes.ctypes.data))

    def moved_algebraics(self, room: int) -> Any:
        """Those of the last sensitivity, and a free duration; none from an early solver."""
        values = np.empty(room + 1, self._real)
        return values[
            : self._moved(self._solver, _POINTER(values.ctypes.data)) if self._moved else 0
        ]

    def save(self) -> bytes:
        self._require("save")
        needed = self.library[f"{self._prefix}_state_bytes"]
        needed.restype = ct.c_size_t
        state = np.empty(needed(), np.uint8)
        self.call("save", state, state.size)
        return state.tobytes()

    def restore(self, state: bytes) -> bool:
        """Returns False, and changes nothing, if these are not this solver's own bytes."""
        self._require("restore")
        return not self._functions["restore"](self._solver, state, len(state))

    def _require(self, name: str) -> None:
        if name not in self._functions:
            raise InputError(
                "This solver was built by an earlier forestep, which had no "
                f"{name.removeprefix('host_')}(). Generate it again."
            )

    def offers(self, name: str) -> bool:
        return name in self._functions

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function on the solver; arrays are passed by address."""
        self._require(name)
        own = arguments if self._real == np.float64 else [self._narrowed(a) for a in arguments]
        passed = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in own]
        error = self._functions[name](self._solver, *passed)
        if name in _WRITE_ARRAYS:
            for given, copy in zip(arguments, own, strict=True):
                if copy is not given:
                    given[...] = copy
        if error and name not in _RETURN_NO_ERROR:
            raise InputError(
                f"{name.removeprefix('host_')} was refused: {self._error_text(error).decode()}."
            )

    def _narrowed(self, argument: Any) -> Any:
        """A copy in the solver's own type, if it is an array of doubles."""
        wide = isinstance(argument, np.ndarray) and argument.dtype == np.float64 and argument.ndim
        return to_real(argument, self._real) if wide else argument

    def struct(self, name: str, fields: Mapping[str, Any]) -> Any:
        """A C struct with these fields. The others are zero."""
        record = np.zeros((), self._records[name])
        for field, value in fields.items():
            record[field] = np.reshape(value, record[field].shape)
        return record


def _release(function: Any, solver: ct.c_void_p, memory: Memory) -> None:
    """It takes the memory to keep it alive until then."""
    function(solver)
