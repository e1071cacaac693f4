"""IPOPT and fatrop from cold: our scaling and integrator, their own default options."""

from typing import Any

import casadi as ca
import numpy as np

from forestep.runtime import Controller
from forestep.runtime.values import Array
from forestep.study import Scenario
from forestep.study.peers.base import Peer, compile_derivatives
from forestep.study.peers.nlp import Fatrop, Ipopt
from forestep.study.peers.transcription import Transcription
from forestep.study.plant import Plant, designer_of

TOLERANCE = 1e-6

_COMMON = {
    "print_time": False,
    "show_eval_warnings": False,
    "record_time": True,
    "calc_lam_p": False,
}


class _LiveRows(Transcription):
    """Leaves out a row wherever a parameter switches it off.

    Left in, it would read 0 = 0, which makes the Jacobian singular and counts against IPOPT's
    degrees of freedom.
    """

    def _row_groups(self, peer: Peer, inner: Any, children: Any, leaves: Any) -> list[Any]:
        groups = []
        for at, expression, low, high, weight in super()._row_groups(peer, inner, children, leaves):
            row = ca.Function("row", [peer.model.v, peer.data], [expression])
            values = (
                row(peer.model.v, peer.data_values(self.tree.stage[i], self.tree.realisation[i]))
                for i in at
            )
            live = at[[not (v.is_constant() and low <= float(v) <= high) for v in values]]
            if len(live):
                groups.append((live, expression, low, high, weight))
        return groups


class ColdIpopt(Ipopt):
    """Starts from the measured state held constant, with the inputs at their start values."""

    def __init__(self, controller: Controller) -> None:
        choices = designer_of(controller).design().choices
        super().__init__(controller, choices.horizons[-1], choices.depths[0], compiled=False)
        self.enter(Plant(controller, Scenario()).phases[-1])
        self.form = _LiveRows(self)
        self._nlp = compile_derivatives(
            ca.nlpsol("peer", self.PLUGIN, self.form.nlp, self.options(cold=True))
        )
        self._solver(cold=True)

    def options(self, cold: bool) -> dict[str, Any]:
        return _COMMON | {"ipopt": {"print_level": 0, "sb": "yes", "tol": TOLERANCE}}

    def solve(self, root: Array) -> tuple[Array, bool, int, float, float]:
        self._root = root
        return super().solve(root)

    def _start(self) -> dict[str, Array]:
        start, form, model = super()._start(), self.form, self.model
        w, n = start["x0"], model.nd + len(model.algebraics)
        w[form.u], w[form.x] = self.scaled(self.design.start)[: model.nu], self._root
        w[form.points] = np.tile(self._root[:n], form.points.shape[1] // n)
        return start


class ColdFatrop(ColdIpopt, Fatrop):
    """The same problem and start."""

    def options(self, cold: bool) -> dict[str, Any]:
        return _COMMON | {
            "structure_detection": "auto",
            "equality": (self.form.g_lower == self.form.g_upper).tolist(),
            "fatrop": {"print_level": 0, "tol": TOLERANCE},
        }


PEERS = {"ipopt": ColdIpopt, "fatrop": ColdFatrop}
