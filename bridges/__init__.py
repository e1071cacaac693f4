"""Bridges to other tools. Each imports its tool only when it is used."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from forestep.runtime import Controller

__all__ = ["as_system"]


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
