"""An NLP that repeats a few small functions, and its derivatives put together from theirs.

That runs as fast as the whole NLP written out and compiled, and compiles in seconds.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime.values import Array

from .compiled import compile_functions

_MOST_UNROLLED = 20_000  # instructions times variables; beyond, a Hessian compiles for minutes


def unrolled(function: ca.Function) -> ca.Function:
    """As one scalar expression, unless that is too long. The first input is its variable."""
    flat = function.expand(function.name(), {"cse": True})
    return flat if flat.n_instructions() * flat.numel_in(0) <= _MOST_UNROLLED else function


@dataclass(frozen=True, eq=False)
class Block:
    """(variables, data) -> (cost, constraints). Each use has a row of places, and a weight."""

    function: ca.Function
    variables: Any
    data: Any
    constraints: Any
    weights: Array

    def parts(self) -> dict[str, tuple[list[Any], list[Any]]]:
        """The inputs and outputs of each function that a solver needs."""
        sym = ca.SX.sym if self.function.is_a("SXFunction") else ca.MX.sym
        w, p = (sym("in", self.function.numel_in(i)) for i in range(2))
        f, g = self.function.call([w, p], True)
        weight, multipliers = sym("weight"), sym("multipliers", g.numel())
        hessian, gradient = ca.hessian(weight * f + ca.dot(multipliers, g), w)
        return {
            "f": ([w, p], [f]),
            "g": ([w, p], [g]),
            "gradient": ([w, p], [ca.densify(ca.gradient(f, w))]),
            "jacobian": ([w, p], [g, ca.jacobian(g, w)]),
            "hessian": ([w, p, weight, multipliers], [ca.densify(gradient), ca.triu(hessian)]),
        }


def _take(source: ca.MX, places: Any) -> ca.MX:
    """A column for each row of places."""
    if not places.size:
        return ca.MX(*places.shape[::-1])
    return ca.reshape(source.nz[places.ravel().tolist()], *places.shape[::-1])


def _add_up(values: Sequence[ca.MX], places: Any, size: int, sources: Any = None) -> ca.MX:
    """A column that gets at each place the next of the values' nonzeros, or that at `sources`."""
    column = ca.vertcat(ca.MX(0, 1), *(ca.vec(each.nz[:]) for each in values if each.nnz()))
    sources = np.arange(len(places)) if sources is None else sources
    pattern = ca.Sparsity.triplet(size, column.numel(), places.tolist(), sources.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, 1.0), column))


def _matrix(values: Sequence[ca.MX], entries: Any, shape: tuple[int, int]) -> ca.MX:
    """The same for entries (rows, columns, sources) of a sparse matrix."""
    rows, columns, sources = entries
    distinct, places = np.unique(columns * shape[0] + rows, return_inverse=True)
    pattern = ca.Sparsity.triplet(
        *shape, (distinct % shape[0]).tolist(), (distinct // shape[0]).tolist()
    )
    return ca.sparsity_cast(_add_up(values, places, len(distinct), sources), pattern)


def _joined(tables: Any) -> Any:
    return np.concatenate([each.ravel() for each in tables])


class Program:
    """`nlp` is for nlpsol, which differentiates it unless `compiled` is its option "cache"."""

    def __init__(self, blocks: list[Block], variables: int, constraints: int, data: int) -> None:
        self._blocks, self._compiled = blocks, dict[str, dict[str, ca.Function]]()
        self._n, self._m = variables, constraints
        self._x, self._p = ca.MX.sym("x", variables), ca.MX.sym("p", data)
        self._given = [[_take(self._x, b.variables), _take(self._p, b.data)] for b in blocks]
        costs, rows = zip(
            *(
                b.function.map(len(b.weights))(*given)
                for b, given in zip(blocks, self._given, strict=True)
            ),
            strict=True,
        )
        self.nlp = {"x": self._x, "p": self._p, "f": self._cost(costs), "g": self._rows(rows)}

    def _cost(self, costs: Sequence[ca.MX]) -> ca.MX:
        return sum(c @ b.weights for c, b in zip(costs, self._blocks, strict=True))

    def _rows(self, values: Sequence[ca.MX]) -> ca.MX:
        order = np.argsort(_joined(b.constraints for b in self._blocks))
        return ca.vertcat(*map(ca.vec, values))[order.tolist()]

    def _gradient(self, values: Sequence[ca.MX]) -> ca.MX:
        places = _joined(b.variables for b in self._blocks)
        return _add_up([ca.densify(each) for each in values], places, self._n)

    @functools.cached_property
    def _libraries(self) -> list[dict[str, ca.Function]]:
        """Each block's parts, with the loop over its uses."""
        found = []
        for block in self._blocks:
            loops = {}
            for name, (inputs, outputs) in block.parts().items():
                one = ca.Function(name, inputs, outputs, {"cse": True})
                loop = one.map(len(block.weights))
                symbols = loop.mx_in()
                loops[name] = ca.Function(f"all_{name}", symbols, loop.call(symbols))
            path = str(compile_functions(loops.values()))
            found.append({name: ca.external(f"all_{name}", path) for name in loops})
        return found

    def _call(self, name: str, more: Any = None) -> list[Any]:
        """For each output, its values by block."""
        calls = zip(self._libraries, self._given, more or [[]] * len(self._blocks), strict=True)
        return list(zip(*(f[name].call(a + b) for f, a, b in calls), strict=True))

    def _entries(self, values: Sequence[ca.MX], tables: Sequence[Any]) -> Any:
        """Where in the whole the blocks' nonzeros go, if `tables` has the places of their rows."""
        rows, columns = [], []
        for value, table, block in zip(values, tables, self._blocks, strict=True):
            i, j = (np.array(each, int) for each in value.sparsity().get_triplet())
            use, j = np.divmod(j, max(block.variables.shape[1], 1))
            rows.append(table[use, i])
            columns.append(block.variables[use, j])
        return np.array([_joined(rows), _joined(columns), np.arange(len(_joined(rows)))])

    def compiled(self, plugin: str) -> dict[str, ca.Function]:
        """The functions that CasADi's "ipopt" or "fatrop" calls, by the names it gives them."""
        if plugin not in self._compiled:
            self._compiled[plugin] = self._put_together(plugin)
        return self._compiled[plugin]

    def _put_together(self, plugin: str) -> dict[str, ca.Function]:
        blocks, given = self._blocks, [self._x, self._p]
        weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", self._m)
        f, rows = self._cost(self._call("f")[0]), self._rows(self._call("g")[0])
        slopes = zip(self._call("gradient")[0], blocks, strict=True)
        gradient = self._gradient(
            [each * np.tile(b.weights, (each.size1(), 1)) for each, b in slopes]
        )
        g, slopes = self._call("jacobian")
        entries = self._entries(slopes, [b.constraints for b in blocks])
        jacobian = _matrix(slopes, entries, (self._m, self._n))
        slopes, curvatures = self._call(
            "hessian",
            [[weight * ca.DM(b.weights).T, _take(multipliers, b.constraints)] for b in blocks],
        )
        entries = self._entries(curvatures, [b.variables for b in blocks])
        entries[:2] = np.sort(entries[:2], axis=0)
        if plugin == "fatrop":  # which takes both triangles
            entries = np.c_[entries, entries[[1, 0, 2]][:, entries[0] != entries[1]]]
        hessian = _matrix(curvatures, entries, (self._n, self._n))
        ipopt = plugin == "ipopt"
        parts = {
            "nlp_f": (given, [f]),
            "nlp_g": (given, [rows]),
            "nlp_grad": (
                [*given, weight, multipliers],
                [f, rows, self._gradient(slopes), ca.MX(self._p.numel(), 1)],  # none by the data
            ),
            "nlp_grad_f": (given, [f, gradient] if ipopt else [gradient]),
            "nlp_jac_g": (given, [self._rows(g), jacobian]),
            "nlp_hess_l": (
                [*given, weight, multipliers],
                [hessian] if ipopt else [self._gradient(slopes), hessian],
            ),
        }
        return {name: ca.Function(name, *ends) for name, ends in parts.items()}
