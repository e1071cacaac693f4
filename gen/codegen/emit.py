"""Writes CasADi expressions as straight-line C on the runtime's lane type.

CasADi's own generator assumes a scalar real type and emits each function whole. Reading its
instruction list instead lets one source serve scalars and vectors, and lets functions share values:
those that are constant over a sample, and costly ones from the forward pass.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca

from ..describe.operations import BINARY, UNARY

_ARITHMETIC = {
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "NEG": "-{0}",
    "SQ": "{0} * {0}",
    "TWICE": "2.0 * {0}",
    "ASSIGN": "{0}",
}
_COSTLY = {"DIV": "{0} / {1}", "INV": "1.0 / {0}", "CONSTPOW": "fs_pow({0}, {1})"}
_COSTLY |= {name: f"fs_{name.lower()}({{0}})" for name in UNARY.split()}
_COSTLY |= {name: f"fs_{name.lower()}({{0}}, {{1}})" for name in BINARY.split()}
_FORMS = {getattr(ca, f"OP_{name}"): form for name, form in (_ARITHMETIC | _COSTLY).items()}
_CHEAP = {getattr(ca, f"OP_{name}") for name in _ARITHMETIC}
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_LEAST_FACTOR = 1e-100


def literal(value: float) -> str:
    """A C constant that reads back as exactly this double."""
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return "NAN" if math.isnan(value) else repr(float(value))


@dataclass(frozen=True)
class _Node:
    operation: int
    operands: tuple[int, ...] = ()
    text: str = ""  # of a constant or an input
    value: float | None = None


class Graph:
    """The operations behind named outputs, each distinct one once, in an order of evaluation."""

    def __init__(self, inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        function = ca.Function("graph", list(inputs.values()), list(outputs.values()))
        self._index: dict[_Node, int] = {}
        self._nodes: list[_Node] = []
        self.outputs = {name: [0] * value.nnz() for name, value in outputs.items()}
        input_names, output_names = list(inputs), list(outputs)
        register: dict[int, int] = {}
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                self.outputs[output_names[writes[0]]][writes[1]] = register[reads[0]]
            elif operation == ca.OP_INPUT:
                text = f"{input_names[reads[0]]}[{reads[1]}]"
                register[writes[0]] = self._add(_Node(operation, text=text))
            elif operation == ca.OP_CONST:
                register[writes[0]] = self._constant(function.instruction_constant(k))
            else:
                register[writes[0]] = self._apply(operation, [register[i] for i in reads])

    def _add(self, node: _Node) -> int:
        if node not in self._index:
            self._index[node] = len(self._nodes)
            self._nodes.append(node)
        return self._index[node]

    def _constant(self, value: float) -> int:
        return self._add(_Node(ca.OP_CONST, text=f"fs_splat({literal(value)})", value=value))

    def _apply(self, operation: int, operands: list[int]) -> int:
        if operation == ca.OP_DIV:  # derivatives divide by one value many times
            divisor = self._nodes[operands[1]].value
            operation = ca.OP_MUL
            operands[1] = (
                self._constant(1 / divisor) if divisor else self._apply(ca.OP_INV, operands[1:])
            )
        if operation in (ca.OP_ADD, ca.OP_MUL):
            operands.sort()
        node = _Node(operation, tuple(operands))
        if (outer := self._as_multiple(node)) and (
            inner := self._as_multiple(self._nodes[outer[1]])
        ):  # scaling and units stack constant factors, and a compiler may not merge them
            factor = outer[0] * inner[0]
            if _LEAST_FACTOR < abs(factor) < 1 / _LEAST_FACTOR:
                return self._apply(ca.OP_MUL, [self._constant(factor), inner[1]])
        return self._add(node)

    def _as_multiple(self, node: _Node) -> tuple[float, int] | None:
        """The constant and the other node, if this one is their product."""
        if node.operation in _FACTORS:
            return _FACTORS[node.operation], node.operands[0]
        if node.operation == ca.OP_MUL:
            for one, other in (node.operands, node.operands[::-1]):
                if (value := self._nodes[one].value) is not None:
                    return value, other
        return None

    def needed(self, results: Iterable[int], known: Iterable[int] = ()) -> list[int]:
        """The nodes that the results need, in order, not looking behind the known ones."""
        wanted, stop = set(results), set(known)
        for i in range(len(self._nodes) - 1, -1, -1):
            if i in wanted and i not in stop:
                wanted.update(self._nodes[i].operands)
        return sorted(wanted)

    def independent_of(self, inputs: Sequence[str]) -> list[int]:
        """The values that do not depend on these inputs, and that the rest reads."""
        varying: set[int] = set()
        read = {i for nodes in self.outputs.values() for i in nodes}
        for i, node in enumerate(self._nodes):
            if node.text.partition("[")[0] in inputs or varying.intersection(node.operands):
                varying.add(i)
                read.update(node.operands)
        return sorted(i for i in read - varying if self._nodes[i].operation != ca.OP_CONST)

    def costly(self, nodes: Iterable[int]) -> list[int]:
        """Those of the nodes that take longer to compute than to load."""
        return [
            i for i in nodes if self._nodes[i].operands and self._nodes[i].operation not in _CHEAP
        ]

    def function(
        self,
        name: str,
        arguments: Sequence[str],
        results: Mapping[str, Sequence[int]],
        given: Mapping[str, Sequence[int]] | None = None,
    ) -> str:
        """A C function that reads the arguments, of which `given` hold nodes computed earlier."""
        known = {
            i: f"{array}[{k}]"
            for array, nodes in (given or {}).items()
            for k, i in enumerate(nodes)
        }
        stores: dict[int, list[str]] = {}
        for array, nodes in results.items():
            for k, i in enumerate(nodes):
                stores.setdefault(i, []).append(f"{array}[{k}]")
        lines = []
        for i in self.needed(stores, known):
            node = self._nodes[i]
            text = known.get(i) or node.text
            text = text or _FORMS[node.operation].format(*(f"t{j}" for j in node.operands))
            lines.append(f"const fs_lane t{i} = {text};")
            lines += [f"{place} = t{i};" for place in stores.get(i, [])]
        signature = [f"const fs_lane *restrict {each}" for each in arguments]
        signature += [f"fs_lane *restrict {each}" for each in results]
        unused = " ".join(f"(void){each};" for each in (*arguments, *results))
        body = "\n    ".join([unused, *lines])
        return f"FS_INTERNAL void {name}({', '.join(signature)}) {{\n    {body}\n}}\n"
