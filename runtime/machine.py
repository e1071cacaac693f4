"""What this machine can run, and how a library gets into this process."""

import contextlib
import ctypes as ct
import functools
import hashlib
import importlib
import platform
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import numpy as np

from .errors import BuildError

_SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}
LIBRARY_SUFFIX = _SUFFIXES.get(sys.platform, ".so")
_OLD_COPY = 3600.0  # seconds, after which no process is still about to load it


def architecture() -> str:
    """That of this process, as Linux names it. On Windows, the machine's may be another."""
    name = sysconfig.get_platform() if sys.platform == "win32" else platform.machine()
    name = name.removeprefix("win-")
    return {"amd64": "x86_64", "arm64": "aarch64", "win32": "x86"}.get(name, name)


@functools.cache
def has_avx2() -> bool:
    """Whether this CPU has AVX2 and FMA."""
    if sys.platform == "linux":  # NumPy's answer follows settings that are meant for NumPy alone
        with contextlib.suppress(OSError):
            return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text("latin-1").split())
    core = "core" if np.__version__.startswith("1.") else "_core"
    found = importlib.import_module(f"numpy.{core}._multiarray_umath")
    return all(getattr(found, "__cpu_features__", {}).get(name) for name in ("AVX2", "FMA3"))


def check_cpu(machine: str, needs_avx2: bool) -> None:
    """Refuse before the first instruction that this CPU lacks."""
    if machine != architecture():
        raise BuildError(f"The solver was built for {machine}. Generate it again on this machine.")
    if machine == "x86_64" and needs_avx2 and not has_avx2():
        raise BuildError(
            "This CPU lacks AVX2 or FMA, which the solver needs. Generate it on this machine with "
            "the standalone back end."
        )


def c_library() -> ct.CDLL:
    """The C standard library of this process."""
    return ct.CDLL("ucrtbase" if sys.platform == "win32" else None)


def open_library(path: Path) -> ct.CDLL:
    """Loaded locally: CasADi has libraries with the same symbols. The file stays free to be
    replaced or removed.

    A library that was linked with -Ofast or the like changes how the thread rounds as it loads,
    so the floating-point environment is put back.
    """
    if path.suffix != LIBRARY_SUFFIX:
        system = {".dll": "Windows", ".dylib": "macOS"}.get(path.suffix, "Linux")
        raise BuildError(f"The solver was built for {system}. Generate it again on this machine.")
    process, environment = c_library(), (ct.c_double * 32)()  # room for any fenv_t
    process.fegetenv(environment)
    try:
        if sys.platform == "win32":
            return _open_copy(path.read_bytes())
        return ct.CDLL(str(path.absolute()), mode=ct.RTLD_LOCAL)
    except OSError as error:
        raise BuildError(
            f"The solver cannot be loaded ({error}). Generate it on this machine."
        ) from None
    finally:
        process.fesetenv(environment)


_copies: dict[bytes, ct.CDLL] = {}  # by checksum


def _open_copy(content: bytes) -> ct.CDLL:
    """Windows holds the file of a loaded library until the process ends, so it gets a copy. Those
    of ended processes are cleared away; it refuses to remove the others."""
    checksum = hashlib.sha256(content).digest()
    if checksum not in _copies:
        folder = Path(tempfile.gettempdir(), "forestep-libraries")
        folder.mkdir(exist_ok=True)
        for old in folder.glob("*.dll"):
            with contextlib.suppress(OSError):
                if time.time() - old.stat().st_mtime > _OLD_COPY:
                    old.unlink()
        with tempfile.NamedTemporaryFile(suffix=".dll", dir=folder, delete=False) as copy:
            copy.write(content)
        _copies[checksum] = ct.CDLL(copy.name)
    return _copies[checksum]
