"""Writes CasADi expressions as straight-line C on the runtime's lane type.

CasADi's own generator assumes a scalar real type and emits each function whole. Reading its
instruction list instead lets one source serve scalars and vectors, and lets functions share values:
those that are constant over a sample, and costly ones from the forward pass.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca

from ..describe.operations import BINARY, UNARY
from ..describe.symbols import column
from .lookups import Lookup
from .rounding import exact_operations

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
_EXACT = {"MUL": "fs_rounded({0} * {1})", "SQ": "fs_rounded({0} * {0})"}
# Vector maths may differ from the C library's in the last digits.
_LIBRARY = "EXP LOG SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF LOG1P EXPM1"
_EXACT |= {name: f"fs_each({name.lower()}, {{0}})" for name in _LIBRARY.split()}
_EXACT |= {
    name: f"fs_each_pair({name.lower()}, {{0}}, {{1}})" for name in ("POW", "ATAN2", "HYPOT")
}
_EXACT["CONSTPOW"] = _EXACT["POW"]
_EXACT_FORMS = _FORMS | {getattr(ca, f"OP_{name}"): form for name, form in _EXACT.items()}
_CHEAP = {getattr(ca, f"OP_{name}") for name in _ARITHMETIC} | {ca.OP_GETNONZEROS}
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_COMMUTE = (ca.OP_ADD, ca.OP_MUL)
_LEAST_FACTOR = 1e-30  # a float can hold it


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
    form: str = ""  # of a look-up
    exact: bool = False  # it must round as CasADi's does


def _constant(value: float) -> _Node:
    return _Node(ca.OP_CONST, text=f"fs_splat({literal(value)})", value=value)


def _read(
    inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX], lookups: Sequence[Lookup]
) -> tuple[list[_Node], dict[str, list[int]]]:
    """CasADi's operations as they are, each distinct one once, and the nodes of each output."""
    # The look-ups' operands come first, so each is known by the time that its symbol is read.
    inputs = {**inputs, "": column([each.symbol for each in lookups])}
    outputs = {"": ca.densify(column([each.operand for each in lookups])), **outputs}
    function = ca.Function("graph", list(inputs.values()), list(outputs.values()))
    results = {name: [0] * value.nnz() for name, value in outputs.items()}
    input_names, output_names = list(inputs), list(outputs)
    index: dict[_Node, int] = {}
    register: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[output_names[writes[0]]][writes[1]] = register[reads[0]]
            continue
        if operation == ca.OP_INPUT and not input_names[reads[0]]:
            lookup = lookups[reads[1]]
            kind = ca.OP_LOW if lookup.searches else ca.OP_GETNONZEROS
            node = _Node(kind, (results[""][reads[1]],), form=lookup.form)
        elif operation == ca.OP_INPUT:
            node = _Node(operation, text=f"{input_names[reads[0]]}[{reads[1]}]")
        elif operation == ca.OP_CONST:
            node = _constant(function.instruction_constant(k))
        else:
            operands = [register[i] for i in reads]
            node = _Node(operation, tuple(sorted(operands) if operation in _COMMUTE else operands))
        register[writes[0]] = index.setdefault(node, len(index))
    del results[""]
    return list(index), results


def _scales_exactly(node: _Node, nodes: Sequence[_Node]) -> bool:
    """Whether it is an input times a power of two, which no form of it can round."""
    operands = [nodes[i] for i in node.operands]
    return (
        node.operation == ca.OP_MUL
        and any(each.operation == ca.OP_INPUT for each in operands)
        and any(each.value and abs(math.frexp(each.value)[0]) == 0.5 for each in operands)
    )


def _depending_on(nodes: Sequence[_Node], inputs: Iterable[str]) -> set[int]:
    found, names = set[int](), set(inputs)
    for i, node in enumerate(nodes):
        if node.text.partition("[")[0] in names or found.intersection(node.operands):
            found.add(i)
    return found


class Graph:
    """The operations behind named outputs, each distinct one once, in an order of evaluation."""

    def __init__(
        self,
        inputs: Mapping[str, ca.SX],
        outputs: Mapping[str, ca.SX],
        lookups: Sequence[Lookup] = (),
    ) -> None:
        given, results = _read(inputs, outputs, lookups)
        exact = exact_operations(given, _depending_on(given, inputs.keys() - {"theta"}))
        self._index: dict[_Node, int] = {}
        self._nodes: list[_Node] = []
        moved: list[int] = []
        for i, node in enumerate(given):
            operands = [moved[j] for j in node.operands]
            if not operands:
                moved.append(self._add(node))
            elif node.form:
                moved.append(self._add(replace(node, operands=tuple(operands))))
            elif i in exact and not _scales_exactly(node, given):
                moved.append(self._add(replace(node, operands=tuple(operands), exact=True)))
            else:
                moved.append(self._apply(node.operation, operands))
        self.outputs = {name: [moved[i] for i in nodes] for name, nodes in results.items()}

    def _add(self, node: _Node) -> int:
        if node not in self._index:
            self._index[node] = len(self._nodes)
            self._nodes.append(node)
        return self._index[node]

    def _apply(self, operation: int, operands: list[int]) -> int:
        if operation == ca.OP_DIV:  # derivatives divide by one value many times
            divisor = self._nodes[operands[1]].value
            operation = ca.OP_MUL
            operands[1] = (
                self._add(_constant(1 / divisor))
                if divisor
                else self._apply(ca.OP_INV, operands[1:])
            )
        if operation in _COMMUTE:
            operands.sort()
        node = _Node(operation, tuple(operands))
        if (outer := self._as_multiple(node)) and (
            inner := self._as_multiple(self._nodes[outer[1]])
        ):  # scaling and units stack constant factors, and a compiler may not merge them
            factor = outer[0] * inner[0]
            if _LEAST_FACTOR < abs(factor) < 1 / _LEAST_FACTOR:
                return self._apply(ca.OP_MUL, [self._add(_constant(factor)), inner[1]])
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
        varying = _depending_on(self._nodes, inputs)
        read = {i for nodes in self.outputs.values() for i in nodes}
        read.update(j for i in varying for j in self._nodes[i].operands)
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
            forms = _EXACT_FORMS if node.exact else _FORMS
            text = text or (node.form or forms[node.operation]).format(
                *(f"t{j}" for j in node.operands)
            )
            lines.append(f"const fs_lane t{i} = {text};")
            lines += [f"{place} = t{i};" for place in stores.get(i, [])]
        signature = [f"const fs_lane *restrict {each}" for each in arguments]
        signature += [f"fs_lane *restrict {each}" for each in results]
        unused = " ".join(f"(void){each};" for each in (*arguments, *results))
        body = "\n    ".join([unused, *lines])
        return f"FS_INTERNAL void {name}({', '.join(signature)}) {{\n    {body}\n}}\n"
