"""The problem on its scenario tree as one sparse NLP, ordered node by node."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen import Collocation
from forestep.gen.offline.integration import tableau
from forestep.runtime.values import Array

from .base import CannotPose, Peer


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
    model, method = peer.model, peer.design.integrator
    if not isinstance(method, Collocation):
        v, theta = ca.MX.sym("v", model.nv), ca.MX.sym("theta", model.theta.numel())
        results = [peer.next_state()(v, theta), ca.MX(0, 1), model.function(peer.cost)(v, theta)]
        edge = ca.Function("edge", [v, ca.MX.sym("none", 0), theta], results)
        unrolled = edge.expand()
        return (
            unrolled if unrolled.n_instructions() < 2000 else edge
        )  # else it compiles for minutes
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
    offset, scale = peer.scaling.offset, peer.scaling.scale
    shifts = (offset[list(model.remembered)] - offset[model.nu + n :]) / scale[model.nu + n :]
    after = ca.vertcat(
        y, *(peer.u[i] + shift for i, shift in zip(model.remembered, shifts, strict=True))
    )
    return ca.Function(
        "edge", [model.v, ca.vec(points), model.theta], [after, ca.vertcat(*residuals), peer.cost]
    )


class Transcription:
    """Variables w and constraints g, with tables of where each node's are. Soft rows get slacks.

    The parameters are a column of the peer's `data` for each stage and realisation.
    """

    def __init__(self, peer: Peer) -> None:
        model = peer.model
        self.tree = tree = build_tree(model.probabilities, model.nominal, peer.depth, peer.horizon)
        edge, nodes = _edge_function(peer), np.arange(len(tree.parent))
        inner, children, leaves = nodes[: tree.inner], nodes[1:], nodes[tree.inner :]
        parents, count = tree.parent[1:], len(model.probabilities)
        groups = self._row_groups(peer, inner, children, leaves)

        sizes = [(nodes, model.nx), (inner, model.nu), (parents, edge.numel_in(1))]
        self.variables = _lay_out(sizes + [(at, int(weight > 0)) for at, _, _, _, weight in groups])
        sizes = [(parents, model.nx), (parents, edge.numel_out(1))]
        self.constraints = _lay_out(
            sizes + [(at, 1 + (weight > 0)) for at, _, _, _, weight in groups]
        )
        self.x, self.u, self.points = self.variables[:3]
        w = ca.MX.sym("w", sum(each.size for each in self.variables))
        data = ca.MX.sym("data", peer.data.numel(), (peer.horizon + 1) * count)

        def take(places: Any) -> ca.MX:
            return ca.reshape(w[places.ravel().tolist(), 0], places.shape[1], len(places))

        def v_at(at: Any) -> ca.MX:  # nothing at a leaf depends on the input it is lent
            return take(np.c_[self.u[np.minimum(at, tree.inner - 1)], self.x[at]])

        def on_nodes(expression: ca.SX, at: Any) -> ca.MX:
            function = ca.Function("part", [model.v, peer.data], [expression]).map(len(at))
            return function(
                v_at(at), data[:, (tree.stage[at] * count + tree.realisation[at]).tolist()]
            )

        theta = data[: model.theta.numel(), :][
            :, (tree.stage[parents] * count + tree.realisation[1:]).tolist()
        ]
        after, residuals, costs = edge.map(len(children))(v_at(parents), take(self.points), theta)
        cost = (
            costs @ tree.probability[1:] + on_nodes(peer.final, leaves) @ tree.probability[leaves]
        )
        parts = [take(self.x[1:]) - after, residuals]

        self.lower, self.upper = np.full(w.numel(), -np.inf), np.full(w.numel(), np.inf)
        hard = np.array([each.soft is None for each in model.variables])
        for side, bounds, none in zip(
            (self.lower, self.upper), peer.bounds, (-np.inf, np.inf), strict=True
        ):
            side[self.u], side[self.x] = np.split(np.where(hard, bounds, none), [model.nu])
        total = sum(each.size for each in self.constraints)
        self.g_lower, self.g_upper = np.zeros(total), np.zeros(total)
        for (at, expression, low, high, weight), slack, rows in zip(
            groups, self.variables[3:], self.constraints[2:], strict=True
        ):
            value = on_nodes(expression, at)
            self.g_lower[rows], self.g_upper[rows] = low, high
            if weight:
                value = ca.vertcat(value + take(slack), value - take(slack))
                self.g_lower[rows], self.g_upper[rows] = [low, -np.inf], [np.inf, high]
                self.lower[slack] = 0
                cost += weight * take(slack) @ tree.probability[at]
            parts.append(value)
        order = np.argsort(np.concatenate([each.ravel() for each in self.constraints]))
        g = ca.vertcat(*map(ca.vec, parts))[order.tolist()]
        self.nlp = {"x": w, "p": ca.vec(data), "f": cost, "g": g}

    def _row_groups(self, peer: Peer, inner: Any, children: Any, leaves: Any) -> list[Any]:
        """(nodes, scaled expression, lower, upper, soft weight or 0) for all but hard bounds."""
        model, scaling, tree, groups = peer.model, peer.scaling, self.tree, []
        first_general = len(model.rows) - len(peer.general)
        for i, row in enumerate(model.rows):
            if row.variable is not None and not row.soft:
                continue
            at = inner if row.on_input else children
            if row.realisation is not None:
                at = np.unique(tree.parent[1:][tree.realisation[1:] == row.realisation])
            expression = (
                peer.rows[i - first_general] if row.variable is None else model.v[row.variable]
            )
            weight = (row.soft or 0) * scaling.rows[i] / scaling.cost
            groups += [(at, expression, *peer.row_limits[:, i], weight)] * bool(len(at))
        terminal = peer.design.choices.terminal
        if terminal.mode == "hard":
            groups.append((leaves, peer.region, -np.inf, 1.0, 0))
        elif terminal.mode == "soft":
            if terminal.penalty is None:
                raise CannotPose("a soft terminal region is connected only with a given penalty")
            groups.append(
                (
                    leaves,
                    ca.sqrt(peer.region + 1e-12),
                    -np.inf,
                    1.0,
                    terminal.penalty / scaling.cost,
                )
            )
        return groups


def _lay_out(blocks: list[tuple[Any, int]]) -> list[Any]:
    """Places for blocks of (owning nodes, size of each), sorted by node and then by block."""
    owners = np.concatenate([np.repeat(nodes, size) for nodes, size in blocks])
    places = np.argsort(np.argsort(owners, kind="stable"))
    parts = np.split(places, np.cumsum([len(nodes) * size for nodes, size in blocks])[:-1])
    return [
        part.reshape(len(nodes), size) for part, (nodes, size) in zip(parts, blocks, strict=True)
    ]
