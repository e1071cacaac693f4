"""Binds a solver's shared library, and owns the memory of one instance."""

import ctypes as ct
import functools
import mmap
import platform
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import BuildError, InputError

_POINTER, _INT = ct.c_void_p, ct.c_int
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
    "set_target": [_INT, _POINTER],
    "set_limit": [_INT, ct.c_double, ct.c_double],
    "set_previous_input": [_POINTER],
    "set_horizon": [_INT],
    "select_tree": [_INT],
    "host_step": [_INT],
}
_RETURN_NO_ERROR = ("release", "reset", "skip", "prepare")


def _record(doubles: Mapping[str, tuple[int, ...]], integers: str) -> np.dtype[Any]:
    fields: list[Any] = [(name, "f8", shape) for name, shape in doubles.items()]
    return np.dtype(fields + [(name, "i4") for name in integers.split()], align=True)


@functools.cache
def has_avx2() -> bool:
    """Whether this CPU has AVX2 and FMA."""
    try:
        return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return False


def _open(path: Path) -> ct.CDLL:
    """Loaded locally: CasADi has libraries with the same symbols."""
    try:
        return ct.CDLL(str(path.absolute()), mode=ct.RTLD_LOCAL)
    except OSError as error:
        raise BuildError(
            f"The solver cannot be loaded ({error}). Generate it on this machine."
        ) from None


def memory_needed(path: Path, prefix: str) -> dict[str, int]:
    """The bytes that one instance of a freshly built library needs, with vectors and without."""
    function = _open(path)[f"{prefix}_host_memory_bytes"]
    function.restype = ct.c_size_t
    return {"memory_bytes": int(function(1)), "scalar_memory_bytes": int(function(0))}


def check_cpu(machine: str, needs_avx2: bool) -> None:
    """Refuse before the first instruction that this CPU lacks."""
    if machine != platform.machine():
        raise BuildError(f"The solver was built for {machine}. Generate it again on this machine.")
    if machine == "x86_64" and needs_avx2 and not has_avx2():
        raise BuildError(
            "This CPU lacks AVX2 or FMA, which the solver needs. Generate it on this machine with "
            "the standalone back end."
        )


class Library:
    """One solver instance. The record types mirror the structs of the public header."""

    def __init__(self, folder: Path, manifest: Mapping[str, Any]) -> None:
        check_cpu(manifest["machine"], manifest["avx2"])
        library, prefix = _open(folder / manifest["library"]), manifest["name"]
        nu, nd, nx = len(manifest["inputs"]), len(manifest["states"]), manifest["node_states"]
        self._functions = {name: library[f"{prefix}_{name}"] for name in _SIGNATURES}
        for name, arguments in _SIGNATURES.items():
            self._functions[name].argtypes = [_POINTER, *arguments]
        self._error_text, status_text = (library[f"{prefix}_{n}_text"] for n in ("error", "status"))
        self._error_text.restype = status_text.restype = ct.c_char_p
        self.statuses: list[str] = []
        while (text := status_text(len(self.statuses)).decode()) != "unknown":
            self.statuses.append(text)

        amounts = "objective residual seconds model_seconds qp_seconds fault_amount"
        self.result_type = _record(
            {"u": (nu,)} | dict.fromkeys(amounts.split(), ()),
            "status horizon next_horizon iterations in_region fallback "
            "fault fault_index fault_stage fault_node",
        )
        self.settings_type = _record(
            dict.fromkeys(["tolerance", "traditional", "rps", "deadline", "delay"], ()),
            "solver hessian path horizon_update path_steps max_iterations",
        )
        self.target_type = _record(
            {"u": (nu,), "x": (nx,), "multipliers": (nx,)}
            | {"limit_multipliers": (len(manifest["limits"]),), "gradient": (nx,), "P": (nx, nx)}
            | {"K": (nu, nx), "region": (nx, nx), "weights": (nu + nd,)},
            "exists",
        )

        # Mapped pages cost nothing until they are used, and most of HPIPM's often never are.
        memory = mmap.mmap(-1, manifest["memory_bytes"], mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        start = _POINTER(ct.addressof(ct.c_char.from_buffer(memory)))
        self._solver = _POINTER()
        if error := library[f"{prefix}_init"](
            ct.byref(self._solver), start, ct.c_size_t(len(memory))
        ):
            raise BuildError(f"The solver could not start: {self._error_text(error).decode()}.")
        weakref.finalize(
            self, _release, self._functions["release"], self._solver, memory
        ).atexit = False
        self.call("set_clock", ct.cast(library[f"{prefix}_host_clock"], _POINTER), None)

        # The fs_call of host.c: the solver, the state, the result, then the plan.
        size = 1 + nd + self.result_type.itemsize // 8 + manifest["max_nodes"] * (nd + nu)
        block = np.zeros(size)
        block[:1].view(np.uintp)[0] = self._solver.value or 0
        self.state, self._answer = block[1 : 1 + nd], block[1 + nd :].data.cast("B")
        self._step = functools.partial(self._functions["host_step"], _POINTER(block.ctypes.data))

    def step(self, feedback: int) -> bytes:
        """Run a sample from `state`. Returns a copy of the result and the plan."""
        return self._answer[: self._step(feedback)].tobytes()

    def list_nodes(self, nodes: Any) -> int:
        """Fill records of (parent, realisation, probability). Returns how many."""
        return int(self._functions["host_nodes"](self._solver, nodes.ctypes.data))

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function on the solver; arrays are passed by address."""
        passed = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]
        error = self._functions[name](self._solver, *passed)
        if error and name not in _RETURN_NO_ERROR:
            raise InputError(f"{name} was refused: {self._error_text(error).decode()}.")

    @staticmethod
    def struct(kind: np.dtype[Any], fields: Mapping[str, Any]) -> Any:
        """A C struct with these fields, and zero in the others."""
        record = np.zeros((), kind)
        for name, value in fields.items():
            record[name] = value
        return record


def _release(function: Any, solver: ct.c_void_p, memory: mmap.mmap) -> None:
    function(solver)
    memory.close()
