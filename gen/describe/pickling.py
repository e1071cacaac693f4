"""Pickles objects that hold CasADi expressions, whose symbols must stay shared among them."""

import io
import pickle
from typing import Any

import casadi as ca

from .casadi_turn import casadi_turn


class _Writer(pickle.Pickler):
    """Sends every expression through one serialiser, and leaves its number in the pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.serializer, self.count = ca.StringSerializer(), 0

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, ca.SX | ca.MX):
            return None
        self.serializer.pack(value)
        self.count += 1
        return self.count - 1


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, expressions: list[Any]) -> None:
        super().__init__(file)
        self._expressions = expressions

    def persistent_load(self, number: int) -> Any:
        return self._expressions[number]


@casadi_turn()
def dumps(value: Any) -> bytes:
    file = io.BytesIO()
    writer = _Writer(file)
    writer.dump(value)
    return pickle.dumps((file.getvalue(), writer.serializer.encode(), writer.count))


@casadi_turn()
def loads(data: bytes) -> Any:
    rest, text, count = pickle.loads(data)
    source = ca.StringDeserializer(text)
    return _Reader(io.BytesIO(rest), [source.unpack() for _ in range(count)]).load()
