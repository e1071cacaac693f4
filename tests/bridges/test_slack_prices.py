"""What a slack costs in acados, found by search, beside the soft limits that stand for it."""

import casadi as ca
import numpy as np
import pytest

from forestep.bridges.importing import acados_limits
from forestep.bridges.importing.draft import Limit, identifier


@pytest.mark.parametrize("seed", range(20))
def test_soft_limits_cost_what_the_slacks_do_but_for_a_constant(seed):
    random = np.random.default_rng(seed)
    prices = random.choice([0.0, 0.5, 2.0], 4)
    prices[::2] -= random.choice([0, 1], 2) * (prices[1::2] > 0)  # a reward, which the square ends
    floors, values = random.choice([-1.5, 0.0, 0.25], 2), np.linspace(-4, 4, 33)
    slacks = np.arange(-2, 8, 0.25)  # holds every kink and minimum

    theirs = np.zeros(len(values))
    needed = (-1 - values, values - 1)
    for need, (linear, square), floor in zip(needed, prices.reshape(2, 2), floors, strict=True):
        allowed = slacks >= np.maximum(need, floor)[:, None]
        theirs += np.where(allowed, linear * slacks + square * slacks**2 / 2, np.inf).min(axis=1)

    ours, row = np.zeros(len(values)), Limit("h", 0, ca.SX.sym("h"), -1.0, 1.0, range(1))
    for each in acados_limits._soft(row, prices, floors):
        beyond = np.maximum(np.maximum(each.lower - values, values - each.upper), 0)
        ours += each.price[0] * beyond + each.price[1] * beyond**2
    assert np.ptp(theirs - ours) < 1e-12


def test_names_change_only_where_c_needs_it():
    given = ["T_R", "x dot", "2nd", "θ", "_hidden", "p[0]"]
    assert list(map(identifier, given)) == ["T_R", "x_dot", "v2nd", "v", "hidden", "p_0"]
