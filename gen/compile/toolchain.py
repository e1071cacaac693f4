"""Runs CMake and the C compiler."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import ninja

import cmake
from forestep.runtime.errors import BuildError

from .zig import find_zig

# The environment variables that CMake, gcc, clang, the linker and their usual wrappers read.
_READ_BY_TOOLS = re.compile(
    r"(C|CPP|AS|LD)FLAGS|(CMAKE|GCC|CLANG|CCC|NIX|COLLECT)_\w+|CPATH|SDKROOT|GNUTARGET|LDEMULATION"
    r"|(C_INCLUDE|LIBRARY|COMPILER|LD_RUN|LD_LIBRARY)_PATH|SOURCE_DATE_EPOCH"
)


def words_of(variable: str) -> list[str]:
    """An environment variable, split as the system's shell would."""
    text = os.environ.get(variable, "")
    return shlex.split(text.replace("\\", "\\\\") if sys.platform == "win32" else text)


def find_compiler() -> list[str]:
    """The C compiler's command: that of CC, else one of the usual ones or the ziglang wheel's.

    Off Linux the wheel comes first. There, a `cc` may only offer to install a compiler, or build
    for another kind of process than Python's.
    """
    if chosen := words_of("CC"):
        if path := shutil.which(chosen[0]):
            return [path, *chosen[1:]]
        raise BuildError(
            f"The C compiler {chosen[0]!r}, named by CC, was not found. Install it, or change or "
            "unset CC."
        )
    usual = next(([path] for name in ("cc", "gcc", "clang") if (path := shutil.which(name))), None)
    if found := (usual or find_zig() if sys.platform == "linux" else find_zig() or usual):
        return found
    raise BuildError(
        "A C compiler was not found. Install gcc or clang, or let pip bring one: "
        "`pip install ziglang`, which is forestep's `zig` extra."
    )


def compiler_identity() -> list[object]:
    """What decides the machine code, other than the sources: the tools, the variables that they
    read, and the files that those name, such as a toolchain file or `-include x.h`."""
    command = find_compiler()
    variables = sorted(item for item in os.environ.items() if _READ_BY_TOOLS.fullmatch(item[0]))
    tools = [shutil.which(word) for word in (*command, "as", "ld")]
    words = [*command[1:], *(value for _, value in variables)]
    words += [part for word in words for part in re.split(r"""[\s,=@:;"']+|-include""", word)]
    files = [Path(each).resolve() for each in (*tools, *words) if each and os.path.isfile(each)]
    stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return [command[1:], variables, stamps, cmake.__version__]


def build(source: Path, binary: Path, definitions: Mapping[str, object]) -> None:
    """Configure and build a CMake project, quietly."""
    program = Path(cmake.CMAKE_BIN_DIR) / "cmake"
    make = shutil.which("ninja", path=ninja.BIN_DIR) or shutil.which("ninja")
    given = {"CMAKE_MAKE_PROGRAM": make and Path(make), **definitions}
    options = [f"-D{k}={v.as_posix() if isinstance(v, Path) else v}" for k, v in given.items()]
    # A toolchain file names a compiler of its own.
    environment = {} if "CMAKE_TOOLCHAIN_FILE" in given else {"CC": _joined(find_compiler())}
    run_tool([program, "-S", source, "-B", binary, "-G", "Ninja", *options], environment)
    run_tool([program, "--build", binary], environment)


def _joined(command: list[str]) -> str:
    return subprocess.list2cmdline(command) if sys.platform == "win32" else shlex.join(command)


def run_tool(
    command: Sequence[str | Path], environment: Mapping[str, str], folder: Path | None = None
) -> None:
    """A step of a build, with these variables added."""
    done = subprocess.run(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        env={**os.environ, **environment},
    )
    if done.returncode:
        raise BuildError(
            "The solver could not be compiled. Check that the C compiler and its headers work "
            f"(CC and CFLAGS choose them). Its last words:\n{done.stdout[-3000:]}"
        )
