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
    """The controller as a discrete `control.NonlinearIOSystem` of python-control.

    The block takes the measurements, or else the states, and gives the plant's inputs. Its one
    state starts at 0.

    Args:
        controller: The block works on a copy of it.
        name: The block's name. By default it is the problem's, with "_controller" after it.
        parameters: Those that become further inputs of the block. The others keep the controller's
            values, and python-control's `params` are not read.
        previews: A series by parameter, with a row per sample, as in a `Scenario`.
        status: Add an output with the number of the status, which is 0 for "solved". Without it, a
            failed sample raises a warning.
    """
    from .python_control import system_of

    return system_of(controller, name, parameters, previews, status)


def from_acados(ocp: Any) -> "Problem":
    """The problem of `ocp`, an `AcadosOcp` that is left as it is. Its references become parameters.

    Raises InputError, with the field's name, for whatever cannot be carried over.
    """
    from .importing.acados import read_acados

    return read_acados(ocp)


def from_dompc(mpc: Any) -> "Problem":
    """The problem of `mpc`, a `do_mpc.controller.MPC`, at its present time, state and last input.

    Raises InputError, with the setting's name, for whatever cannot be carried over.
    """
    from .importing.dompc import DoMpcReader

    return DoMpcReader(mpc).problem
