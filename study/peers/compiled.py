"""Compiles the peers' C for this CPU, and keeps it under ./build/peers."""

import functools
import hashlib
import json
import platform
import re
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import casadi as ca

from forestep.gen.compile.toolchain import find_compiler
from forestep.gen.compile.zig import LINK_FLAGS, is_zig
from forestep.runtime import BuildError
from forestep.runtime.machine import LIBRARY_SUFFIX

_FLAGS = ("-O2", "-march=native", "-fno-math-errno", "-fPIC", "-w")
_MOST_CALLS = 100


def cache_path(content: object, suffix: str) -> Path:
    """The file for JSON-like content, which holds only for this CPU and this compiler."""
    folder = Path("build", "peers").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps([_target(tuple(find_compiler())), content], default=str)
    return folder / (hashlib.sha256(text.encode()).hexdigest()[:20] + suffix)


@functools.cache
def _target(compiler: tuple[str, ...]) -> list[object]:
    """The predefined macros name the compiler's version and all that -march=native turns on."""
    with tempfile.TemporaryDirectory(prefix="forestep-") as folder:
        (empty := Path(folder, "empty.c")).touch()
        macros = _run([*compiler, *_FLAGS, "-dM", "-E", str(empty)])
    return [platform.machine(), compiler, _FLAGS, sorted(macros.splitlines())]


def _run(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise BuildError(f"A peer could not be compiled:\n{done.stderr[-2000:]}")
    return done.stdout


def compile_library(source: str, flags: Sequence[str] = ()) -> Path:
    """A shared library of one C file."""
    path = cache_path([source, flags], LIBRARY_SUFFIX)
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            file, made = Path(folder, "peer.c"), Path(folder, f"peer{LIBRARY_SUFFIX}")
            file.write_text(source, encoding="utf-8")
            compiler, given = find_compiler(), [*_FLAGS, "-shared", str(file)]
            if is_zig(compiler):
                given = [*LINK_FLAGS, compiled := str(file.with_suffix(".o"))]
                _run([*compiler, *_FLAGS, *flags, "-c", str(file), "-o", compiled])
            _run([*compiler, *given, *flags, "-lm", "-o", str(made)])
            made.replace(path)
    return path


def compile_functions(functions: Iterable[ca.Function], **options: str) -> Path:
    """A library of CasADi functions. The options are those of its code generator."""
    generator = ca.CodeGenerator("peer", options)
    for function in functions:
        generator.add(function)
    # A function with this many calls only passes blocks of numbers to the model's functions, which
    # stay optimised. Optimising it too takes the compiler from minutes to hours.
    parts = re.split(r"(?m)^(?=static int casadi_f\d+\(.*\{$)", generator.dump())
    plain = '__attribute__((optimize("O0"))) '
    return compile_library(
        "".join(plain * (part.count("if (casadi_f") > _MOST_CALLS) + part for part in parts)
    )


def compile_derivatives(solver: ca.Function) -> str:
    """The functions that a CasADi NLP solver calls, as a library to give nlpsol instead."""
    called = [solver.get_function(name) for name in solver.get_function()]
    return str(compile_functions([solver.oracle(), *called]))
