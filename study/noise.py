"""Measurement noise that any language can reproduce."""

import numpy as np

from forestep.runtime.values import Array

MODULUS = 2147483647


def draws(seed: int, steps: int, states: int) -> Array:
    """Near-normal numbers, drawn state by state and then step by step.

    Each is the sum of twelve uniform ones from the Park-Miller generator, minus 6.
    """
    values = np.empty(steps * states * 12)
    for i in range(len(values)):
        values[i] = seed = 16807 * seed % MODULUS
    return (values / MODULUS).reshape(steps, states, 12).sum(axis=2) - 6
