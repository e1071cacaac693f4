"""The C compiler in the ziglang wheel, which brings its own linker and C libraries."""

import importlib.util
import os
import platform
import sys
from pathlib import Path

from forestep.runtime.machine import architecture

# zig builds its C libraries anew for each set of flags in a link, which can take minutes.
LINK_FLAGS = ("-O2", "-s", "-shared")
_NEWEST_GLIBC = (2, 31)  # has the present exp, log and pow, and every zig knows it


def find_zig() -> list[str] | None:
    """Its command, for this system and any CPU of this kind; None without the wheel."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        return None
    program = Path(spec.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    return [str(program), "cc", f"--target={_target()}"] if os.access(program, os.X_OK) else None


def is_zig(command: list[str]) -> bool:
    return Path(command[0]).stem == "zig"


def _target() -> str:
    """Left to itself, zig compiles for this very CPU, and looks for the system's headers."""
    system = {"win32": "windows-gnu", "darwin": "macos"}.get(sys.platform)
    if system is None:
        library, version = platform.libc_ver()
        numbers = tuple(map(int, version.split(".")[:2])) if library == "glibc" else ()
        system = "linux-gnu.{}.{}".format(*min(numbers, _NEWEST_GLIBC)) if numbers else "linux-musl"
    return f"{architecture()}-{system}"
