"""Refuses the do-mpc controllers that are more than forestep can be told."""

import copy
import dataclasses
import warnings
from typing import Any

import casadi as ca
import numpy as np

from forestep.gen.describe.options import MOST_POINTS
from forestep.runtime.errors import InputError

from .draft import base_of, numbers, refusal

_READ = {
    *("t_step", "n_horizon", "n_robust", "open_loop", "use_terminal_bounds"),
    *("state_discretization", "collocation_type", "collocation_deg", "collocation_ni"),
    *("nl_cons_check_colloc_points", "nl_cons_single_slack", "cons_check_colloc_points"),
}
_OF_THE_SOLVER = ("store_", "nlpsol_opts")


def is_dompc(thing: object) -> bool:
    """Users have classes of their own that are called MPC."""
    return bool(base_of(thing, "MPC") and base_of(thing, "Optimizer"))


def checked_twin(mpc: Any) -> Any:
    """A copy that do-mpc has prepared anew from the settings, and that has the same NLP."""
    if not is_dompc(mpc):
        raise InputError(f"Expected a do_mpc.controller.MPC; got {type(mpc).__name__}.")
    _check_settings(mpc)
    twin = copy.copy(mpc)
    twin.flags = mpc.flags | {"setup": False, "prepare_nlp": False, "set_rterm": True}
    twin.slack_cost = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            base_of(mpc, "MPC")._prepare_nlp(twin)
    except Exception as error:  # do-mpc raises no narrower kind
        raise InputError(f"do-mpc cannot set this controller up: {error}") from error
    if mpc.flags["prepare_nlp"]:
        _check_unedited(mpc, twin)
    return twin


def _check_settings(mpc: Any) -> None:
    settings, continuous = mpc.settings, mpc.model.model_type == "continuous"
    usual = type(settings)()
    for name in (each.name for each in dataclasses.fields(settings)):
        known = name in _READ or name.startswith(_OF_THE_SOLVER)
        if not known and getattr(settings, name) != getattr(usual, name):
            raise refusal(
                f"settings.{name}", "forestep does not know it", "Leave it at its default"
            )
    if mpc.model.integer or any(settings.nlpsol_opts.get("discrete", ())):
        names = ", ".join(mpc.model.integer) or "in nlpsol_opts"
        raise refusal(f"The integer input {names}", "inputs are continuous", "Relax it and round")
    if settings.open_loop and settings.n_robust and getattr(mpc, "n_combinations", 1) > 1:
        raise refusal("settings.open_loop", "each branch has its own inputs", "Set it to False")
    soft = len(mpc.slack_vars_list) > 1
    if soft and settings.nl_cons_single_slack:
        raise refusal(
            "settings.nl_cons_single_slack", "each stage has its own slack", "Set it to False"
        )
    if (
        settings.nl_cons_check_colloc_points
        and len(mpc.nl_cons_list) > 1
        and (soft or not continuous)
    ):
        reason = "the points share a slack" if continuous else "a discrete model has no such points"
        raise refusal("settings.nl_cons_check_colloc_points", reason, "Set it to False")
    if continuous and settings.state_discretization != "collocation":
        raise refusal("settings.state_discretization", "it is not 'collocation'", "Set it to that")
    if continuous and settings.collocation_deg > MOST_POINTS:
        reason = f"it is above {MOST_POINTS}"
        raise refusal("settings.collocation_deg", reason, "Lower it, and raise collocation_ni")


def _check_unedited(mpc: Any, twin: Any) -> None:
    """Users add to the NLP between prepare_nlp() and create_nlp(), and edit its bounds later."""
    theirs, usual = _fingerprints(mpc), _fingerprints(twin)
    for name, values in theirs.items():
        if values.shape != usual[name].shape or not np.allclose(
            values, usual[name], rtol=1e-12, atol=0, equal_nan=True
        ):
            raise refusal(
                f"The change to mpc.{name}",
                "it is not what the settings, bounds and terms give, so it was edited, or those "
                "were changed after setup()",
                "Say it with set_objective, set_nl_cons or bounds before setup(), or add it to the "
                "imported Problem",
            )


def _fingerprints(mpc: Any) -> dict[str, Any]:
    def joined(parts: Any) -> Any:
        return ca.vertcat(*parts) if isinstance(parts, list) else parts

    symbols, random = [mpc._opt_x.cat, mpc._opt_p.cat], np.random.default_rng(0)
    point, prints = [random.uniform(0.5, 1.5, each.numel()) for each in symbols], {}
    for name in ("nlp_obj", "nlp_cons"):
        function = ca.Function("part", symbols, [joined(getattr(mpc, f"_{name}"))])
        # The count tells them apart also where the values are NaN.
        prints[name] = np.r_[function.n_instructions(), numbers(function(*point))]
    for name in ("nlp_cons_lb", "nlp_cons_ub", "lb_opt_x", "ub_opt_x"):
        prints[name] = numbers(joined(getattr(mpc, f"_{name}")))
    return prints
