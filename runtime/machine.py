"""What this machine can run, and how a library gets into this process."""

import ctypes as ct
import functools
import platform
from pathlib import Path

from .errors import BuildError


@functools.cache
def has_avx2() -> bool:
    """Whether this CPU has AVX2 and FMA."""
    try:
        return {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return False


def check_cpu(machine: str, needs_avx2: bool) -> None:
    """Refuse before the first instruction that this CPU lacks."""
    if machine != platform.machine():
        raise BuildError(f"The solver was built for {machine}. Generate it again on this machine.")
    if machine == "x86_64" and needs_avx2 and not has_avx2():
        raise BuildError(
            "This CPU lacks AVX2 or FMA, which the solver needs. Generate it on this machine with "
            "the standalone back end."
        )


def open_library(path: Path) -> ct.CDLL:
    """Loaded locally: CasADi has libraries with the same symbols.

    A library that was linked with -Ofast or the like changes how the thread rounds as it loads,
    so the floating-point environment is put back.
    """
    process, environment = ct.CDLL(None), (ct.c_double * 32)()  # room for any fenv_t
    process.fegetenv(environment)
    try:
        return ct.CDLL(str(path.absolute()), mode=ct.RTLD_LOCAL)
    except OSError as error:
        raise BuildError(
            f"The solver cannot be loaded ({error}). Generate it on this machine."
        ) from None
    finally:
        process.fesetenv(environment)
