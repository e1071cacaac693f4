"""The key of a build: a hash of all that decides its content."""

import dataclasses
import functools
import hashlib
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.machine import check_cpu, has_avx2

from ..codegen.render import RUNTIME
from ..describe.request import Request
from ..describe.symbols import Translator
from .toolchain import compiler_identity


def _describe(value: Any, expressions: list[ca.SX], translator: Translator) -> Any:
    """Plain data with every digit kept. Expressions are set aside, to be hashed together."""
    if isinstance(value, ca.SX | ca.MX):
        expressions.append(translator.to_sx(value, "An option"))
        return value.shape
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return type(value).__name__, _describe(fields, expressions, translator)
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return [_describe(each, expressions, translator) for each in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


@functools.cache
def _own_digest() -> str:
    """Of the generator and the runtime."""
    total = hashlib.sha256()
    for root in (Path(__file__).parents[1], RUNTIME.parent):
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                total.update(path.name.encode() + path.read_bytes())
    return total.hexdigest()


def build_key(request: Request) -> str:
    """Equal keys mean equal solvers. A build that this machine cannot make has none."""
    model, choices, translator = request.model, request.choices, request.translator
    check_cpu(platform.machine(), needs_avx2=choices.backend != "standalone")
    expressions: list[ca.SX] = []
    data = _describe([model, choices], expressions, translator)
    whole = ca.Function("key", [model.v, model.theta], expressions, {"allow_free": True})
    machine = [platform.machine(), has_avx2(), compiler_identity()]
    text = repr([data, whole.serialize(), ca.__version__, _own_digest(), machine])
    return hashlib.sha256(text.encode()).hexdigest()[:20]
