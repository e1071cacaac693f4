"""Bridges to other tools. Each imports its tool only when it is used."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from forestep.gen import Problem
    from forestep.runtime import Controller

__all__ = ["as_system", "from_acados", "from_dompc"]


def as_system(
    controller: "Controller",
    *,
    name: str | None = None,
    parameters: Sequence[str] = (),
    previews: Mapping[str, Any] | None = None,
    status: bool = False,
) -> Any:
    """A discrete `control.NonlinearIOSystem` from the measurements, or else the states, to the
    plant's inputs. It works on a copy of the controller, and its one state starts at 0.

    name: the block's; by default the problem's with "_controller" after it.
    parameters: those that become further inputs of the block.
    previews: a series by parameter, with a row per sample, as in a Scenario.
    status: add an output with the number of the status, which is 0 for "solved".
    """
    from .python_control import system_of

    return system_of(controller, name, parameters, previews, status)


def from_acados(ocp: Any) -> "Problem":
    """The problem of an `AcadosOcp`, which is left as it is. Its references become parameters.

    Raises InputError, with the field's name, for whatever cannot be carried over.
    """
    from .importing.acados import read_acados

    return read_acados(ocp)


def from_dompc(mpc: Any) -> "Problem":
    """The problem of a `do_mpc.controller.MPC` at its present time, state and previous input.

    Raises InputError, with the setting's name, for whatever cannot be carried over.
    """
    from .importing.dompc import DoMpcReader

    return DoMpcReader(mpc).problem
