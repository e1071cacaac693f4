"""Runs a command, and owns standard output and the exit code."""

import contextlib
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from forestep.runtime.errors import BuildError, InputError
from forestep.runtime.machine import c_library

from .arguments import parse

DONE, SOLVE_FAILED, WRONG_INPUT = 0, 1, 2
_NOT_FINITE = re.compile("NaN|-?Infinity")


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """What a plant file or a library prints, from Python or from C, is not the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        c_library().fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _finite(data: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _print_json(data: dict[str, Any]) -> None:
    """A value that is an iterator gives a long list of numbers or statuses in parts."""
    write = sys.stdout.write
    for i, (key, value) in enumerate(data.items()):
        write(f"{', ' if i else '{'}{json.dumps(key)}: ")
        if isinstance(value, Iterator):
            write("[")
            for n, part in enumerate(value):
                write(", " * bool(n) + _NOT_FINITE.sub("null", json.dumps(part)[1:-1]))
            write("]")
        else:
            write(json.dumps(_finite(value)))
    write("}\n")


def main(words: Sequence[str] | None = None) -> int:
    """The exit code: 0 done, 1 a solve failed, 2 wrong input."""
    words = sys.argv[1:] if words is None else words
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # Windows's code pages lack most letters
    try:
        args = parse(words)
        with _output_to_stderr(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            # After the parser, so that --help is quick.
            from forestep.study.run import FORMAT

            from . import commands

            data, text, solved = getattr(
                commands, "list_" if args.command == "list" else args.command
            )(args)
    except (InputError, BuildError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        if "--json" in words:
            print(json.dumps({"error": str(error)}))
        return WRONG_INPUT
    try:
        if args.json:
            _print_json({"format": FORMAT} | data)
        else:
            print(text)
        sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has had enough; Python flushes again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return DONE if solved else SOLVE_FAILED
