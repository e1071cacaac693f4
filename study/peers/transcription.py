"""The problem on its scenario tree as one sparse NLP, ordered node by node."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.gen.offline.integration import tableau
from forestep.runtime.values import Array

from .base import CannotPose, Peer
from .blocks import Block, Program, unrolled
from .limits import Limit


@dataclass(frozen=True, eq=False)
class Tree:
    """Breadth first; the nodes below `inner` have children."""

    parent: Any
    stage: Any
    realisation: Any
    probability: Array
    inner: int


def build_tree(probabilities: Array, nominal: int, depth: int, horizon: int) -> Tree:
    nodes = [(-1, 0, nominal, 1.0)]
    i = 0
    while nodes[i][1] < horizon:
        _, stage, realisation, probability = nodes[i]
        branches = enumerate(probabilities) if stage < depth else [(realisation, 1.0)]
        nodes += [(i, stage + 1, r, probability * share) for r, share in branches]
        i += 1
    parents, stages, realisations, weights = map(np.array, zip(*nodes, strict=True))
    return Tree(parents, stages, realisations, weights, i)


def _edge_function(peer: Peer) -> ca.Function:
    """(v, inner points, theta) -> the next state, the collocation residuals and the cost."""
    model, method = peer.model, peer.method
    if not isinstance(method, Collocation):
        v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
        results = [peer.next_state()(v, theta), ca.MX(0, 1), model.function(peer.cost)(v, theta)]
        return unrolled(ca.Function("edge", [v, ca.MX.sym("none", 0), theta], results))
    if model.algebraics and method.scheme != "radau":
        raise CannotPose("DAEs are connected with Radau collocation only")
    table, nd, n = tableau(method), model.nd, model.nd + len(model.algebraics)
    substeps = method.substeps or 1
    points = ca.SX.sym("points", n, method.points * substeps)
    rate = ca.Function("rate", [peer.x[:n], peer.u, model.theta], [peer.scaling.rate(model)])
    y, residuals = peer.x[:n], []
    for stages in ca.horzsplit(points, method.points):
        rates = rate.map(method.points)(stages, peer.u, model.theta)
        moves = stages[:nd, :] - ca.repmat(y[:nd], 1, method.points)
        residuals += [
            ca.vec(moves @ table.inverse.T - rates[:nd, :] / substeps),
            ca.vec(rates[nd:, :]),
        ]
        y = ca.vertcat(y[:nd] + moves @ table.end, stages[nd:, -1])
    after = ca.vertcat(y, peer.remembered_inputs())
    return ca.Function(
        "edge", [model.v, ca.vec(points), model.theta], [after, ca.vertcat(*residuals), peer.cost]
    )


class Transcription:
    """Variables w and constraints g, with tables of where each node's are. Soft rows get slacks.

    The parameters are a column of the peer's `data` for each stage and realisation.
    """

    def __init__(self, peer: Peer) -> None:
        model, self.peer = peer.model, peer
        self.tree = tree = build_tree(model.probabilities, model.nominal, peer.depth, peer.horizon)
        edge, nodes, parents = _edge_function(peer), np.arange(len(tree.parent)), tree.parent[1:]
        rows = [(each, self.nodes_of(each)) for each in peer.all_limits if not each.hard_bound]
        rows = [(limit, at) for limit, at in rows if len(at)]

        sizes = [(nodes, model.nx), (nodes[: tree.inner], model.nu), (parents, edge.numel_in(1))]
        self.variables = _lay_out(sizes + [(at, int(limit.soft)) for limit, at in rows])
        sizes = [(parents, model.nx), (parents, edge.numel_out(1))]
        self.constraints = _lay_out(sizes + [(at, len(_sides(limit))) for limit, at in rows])
        self.x, self.u, self.points = self.variables[:3]
        count, total = (sum(t.size for t in each) for each in (self.variables, self.constraints))
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
        self.g_lower, self.g_upper = np.zeros(total), np.zeros(total)
        for limit in peer.limits:
            if limit.hard_bound:
                places = self._v(self.nodes_of(limit))[:, limit.variable]
                self.lower[places], self.upper[places] = limit.lower, limit.upper

        leaves, none = nodes[tree.inner :], ca.SX(0, 1)
        nowhere = np.zeros((len(leaves), 0), int)
        final = self._on_nodes(leaves, none, nowhere, peer.final, none, nowhere)
        blocks = [self._edges(edge), final]
        for (limit, at), slacks, places in zip(
            rows, self.variables[3:], self.constraints[2:], strict=True
        ):
            slack = ca.SX.sym("slack", int(limit.soft))
            signs, self.g_lower[places], self.g_upper[places] = np.array(_sides(limit)).T
            self.lower[slacks] = 0
            price = limit.linear * ca.sum1(slack) + limit.quadratic * ca.sumsqr(slack)
            values = limit.expression + signs * ca.sum1(slack)
            blocks.append(self._on_nodes(at, slack, slacks, price, values, places))
        data = peer.data.numel() * (peer.horizon + 1) * len(model.probabilities)
        self.program = Program(blocks, count, total, data)

    def nodes_of(self, limit: Limit) -> Any:
        """Where it holds."""
        tree = self.tree
        at = np.flatnonzero(np.isin(tree.stage, limit.stages))
        if limit.realisation is None:
            return at
        return np.intersect1d(at, tree.parent[1:][tree.realisation[1:] == limit.realisation])

    def _v(self, at: Any) -> Any:
        """Nothing at a leaf depends on the input that it is lent."""
        return np.c_[self.u[np.minimum(at, self.tree.inner - 1)], self.x[at]]

    def _data(self, stages: Any, realisations: Any, used: Any) -> Any:
        columns = stages * len(self.peer.model.probabilities) + realisations
        return columns[:, None] * self.peer.data.numel() + np.array(used, int)

    def _edges(self, edge: ca.Function) -> Block:
        tree, model, parents = self.tree, self.peer.model, self.tree.parent[1:]
        sym = ca.SX.sym if edge.is_a("SXFunction") else ca.MX.sym
        ends = np.cumsum([0, model.nv, edge.numel_in(1), model.nx]).tolist()
        own, theta = sym("own", ends[-1]), sym("theta", edge.numel_in(2))
        v, points, child = ca.vertsplit(own, ends)
        after, residuals, cost = edge.call([v, points, theta], True)
        return Block(
            ca.Function("edge", [own, theta], [cost, ca.vertcat(child - after, residuals)]),
            np.c_[self._v(parents), self.points, self.x[1:]],
            self._data(tree.stage[parents], tree.realisation[1:], range(theta.numel())),
            np.hstack(self.constraints[:2]),
            tree.probability[1:],
        )

    def _on_nodes(
        self, at: Any, slack: ca.SX, slacks: Any, cost: ca.SX, values: ca.SX, places: Any
    ) -> Block:
        peer, tree = self.peer, self.tree
        seen = {each.element_hash() for each in ca.symvar(ca.vertcat(cost, values))}
        symbols = [ca.vertsplit(each) for each in (peer.model.v, peer.data)]
        used = [[i for i, s in enumerate(each) if s.element_hash() in seen] for each in symbols]
        own = ca.vertcat(ca.SX(0, 1), *(symbols[0][i] for i in used[0]), slack)
        data = ca.vertcat(ca.SX(0, 1), *(symbols[1][i] for i in used[1]))
        return Block(
            ca.Function("node", [own, data], [ca.densify(cost), ca.densify(values)]),
            np.c_[self._v(at)[:, used[0]], slacks],
            self._data(tree.stage[at], tree.realisation[at], used[1]),
            places,
            tree.probability[at],
        )


def _sides(limit: Limit) -> list[tuple[float, float, float]]:
    """The sign of the slack, and the two ends, of each row that stands for the limit."""
    if not limit.soft:
        return [(0, limit.lower, limit.upper)]
    sides = [(1, limit.lower, np.inf), (-1, -np.inf, limit.upper)]
    return [side for side in sides if np.isfinite(side[1:]).any()]


def _lay_out(blocks: list[tuple[Any, int]]) -> list[Any]:
    """Places for blocks of (owning nodes, size of each), sorted by node and then by block."""
    owners = np.concatenate([np.repeat(nodes, size) for nodes, size in blocks])
    places = np.argsort(np.argsort(owners, kind="stable"))
    parts = np.split(places, np.cumsum([len(nodes) * size for nodes, size in blocks])[:-1])
    return [
        part.reshape(len(nodes), size) for part, (nodes, size) in zip(parts, blocks, strict=True)
    ]
