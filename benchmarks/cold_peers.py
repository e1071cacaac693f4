"""IPOPT and fatrop from cold, with our scaling and integrator."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import casadi as ca

from forestep.runtime import Controller
from forestep.study import Scenario
from forestep.study.peers.limits import Limit
from forestep.study.peers.nlp import MUMPS_OPTIONS, Fatrop, Ipopt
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

    def nodes_of(self, limit: Limit) -> Any:
        peer, tree, at = self.peer, self.tree, super().nodes_of(limit)
        if limit.variable is not None:
            return at
        row = ca.Function("row", [peer.model.v, peer.data], [limit.expression])
        values = (
            row(peer.model.v, peer.data_values(tree.stage[i], tree.realisation[i])) for i in at
        )
        return at[
            [not (v.is_constant() and limit.lower <= float(v) <= limit.upper) for v in values]
        ]


class ColdIpopt(Ipopt):
    """Starts from the measured state held constant, with the inputs at their start values.

    The benchmark takes the best of the `RECIPES` for each plant; the first is the solver's default.
    """

    FORM = _LiveRows
    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "start": ("held",),
        "mu_init": (1e-1, 1e-3),
        "mu_strategy": ("monotone", "adaptive"),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = (
        {},
        {"mu_init": 1e-3},
        {"mu_strategy": "adaptive"},
    )

    def __init__(self, controller: Controller) -> None:
        choices = designer_of(controller).design().choices
        super().__init__(controller, choices.horizons[-1], choices.depths[0])
        self.plant = Plant(controller, Scenario())
        self.enter(self.plant.phases[-1])

    def prepare(self) -> None:
        self._solver(cold=True)

    def options(self, cold: bool) -> dict[str, Any]:
        own = {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "mumps_pivot_order": 0}
        own |= {name: self.chosen[name] for name in ("mu_init", "mu_strategy")}
        return _COMMON | {"ipopt": own | MUMPS_OPTIONS}


class ColdFatrop(ColdIpopt, Fatrop):
    """The same problem and start."""

    OPTIONS: ClassVar[Mapping[str, Sequence[Any]]] = {
        "start": ("held",),
        "mu_init": (1e2, 1e-1, 1e-3),
    }
    RECIPES: ClassVar[Sequence[Mapping[str, Any]]] = [{"mu_init": m} for m in OPTIONS["mu_init"]]

    def options(self, cold: bool) -> dict[str, Any]:
        return _COMMON | {
            "structure_detection": "auto",
            "equality": (self.form.g_lower == self.form.g_upper).tolist(),
            "fatrop": {"print_level": 0, "tol": TOLERANCE, "mu_init": self.chosen["mu_init"]},
        }


PEERS = {"ipopt": ColdIpopt, "fatrop": ColdFatrop}
