"""The key of a build: a hash of all that decides its content."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import scipy

from forestep.runtime.machine import architecture, check_cpu, has_avx2

from ..codegen.render import RUNTIME
from ..describe.backends import find_acados
from ..describe.casadi_turn import casadi_turn
from ..describe.request import Request
from ..describe.symbols import Translator
from .publish import digest
from .toolchain import compiler_identity


def _describe(value: Any, expressions: list[ca.SX], translator: Translator) -> Any:
    """Python's own types, whose repr keeps every digit. Expressions are set aside in the list."""

    def described(each: Any) -> Any:
        return _describe(each, expressions, translator)

    if value is None or isinstance(value, str | int):
        return str(value) if isinstance(value, str) else value
    if isinstance(value, ca.SX | ca.MX):
        expressions.append(translator.to_sx(value, "An option"))
        return "expression", value.shape
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return type(value).__name__, described(fields)
    if hasattr(value, "items"):  # a mapping, or a labelled series or table
        return "mapping", [described(pair) for pair in value.items()]
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        array = np.asanyarray(value)
        if array.dtype.kind == "f":
            return array.astype(float).tolist()
        return described(array.tolist())
    if isinstance(value, Sequence):
        return [described(each) for each in value]
    return float(value) if hasattr(value, "__float__") else repr(value)


@functools.cache
def _own_digest() -> str:
    """Of the generator, the runtime and the bundled libraries."""
    total, acados = hashlib.sha256(), find_acados()
    for root in (Path(__file__).parents[1], RUNTIME.parent, *([acados / "lib"] if acados else [])):
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                total.update(f"{path.relative_to(root)}:{digest(path)}".encode())
    return total.hexdigest()


@casadi_turn()
def build_key(request: Request) -> str:
    """Equal keys mean equal solvers. A build that this machine cannot make has none."""
    model, choices, translator = request.model, request.choices, request.translator
    check_cpu(architecture(), needs_avx2=choices.backend != "standalone")
    expressions: list[ca.SX] = []
    data = _describe([model, choices], expressions, translator)
    whole = ca.Function("key", [model.v, model.theta], expressions, {"allow_free": True})
    machine = [sys.platform, architecture(), has_avx2(), compiler_identity()]
    versions = [module.__version__ for module in (ca, np, scipy)]
    text = repr([data, whole.serialize(), versions, _own_digest(), machine])
    return hashlib.sha256(text.encode()).hexdigest()[:20]
