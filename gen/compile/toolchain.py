"""Runs CMake and the C compiler."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

import ninja

import cmake
from forestep.runtime.errors import BuildError

# The environment variables that CMake, gcc, clang, the linker and their usual wrappers read.
_READ_BY_TOOLS = re.compile(
    r"(C|CPP|AS|LD)FLAGS|(CMAKE|GCC|CLANG|CCC|NIX|COLLECT)_\w+|CPATH|SDKROOT|GNUTARGET|LDEMULATION"
    r"|(C_INCLUDE|LIBRARY|COMPILER|LD_RUN|LD_LIBRARY)_PATH|SOURCE_DATE_EPOCH"
)


def find_compiler() -> list[str]:
    """The C compiler's command: that of CC, else the first of the usual ones."""
    chosen = shlex.split(os.environ.get("CC", ""))
    for name in chosen[:1] or ["cc", "gcc", "clang"]:
        if path := shutil.which(name):
            return [path, *chosen[1:]]
    cause = f"The C compiler {chosen[0]!r}, named by CC, was" if chosen else "A C compiler was"
    raise BuildError(f"{cause} not found. Install gcc or clang, or set CC to one that exists.")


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
    program = str(Path(cmake.CMAKE_BIN_DIR) / "cmake")
    make = shutil.which("ninja", path=ninja.BIN_DIR) or shutil.which("ninja")
    options = [f"-D{k}={v}" for k, v in {"CMAKE_MAKE_PROGRAM": make, **definitions}.items()]
    environment = os.environ | {"CC": shlex.join(find_compiler())}
    for arguments in (["-S", source, "-B", binary, "-G", "Ninja", *options], ["--build", binary]):
        done = subprocess.run(
            [program, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            env=environment,
        )
        if done.returncode:
            raise BuildError(
                "The solver could not be compiled. Check that the C compiler and its headers work "
                f"(CC and CFLAGS choose them). Its last words:\n{done.stdout[-3000:]}"
            )
