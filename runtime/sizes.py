"""The largest sizes that are accepted. Each is well above real use, and is refused at once."""

import math

from .errors import InputError

# What is counted -> the limit, and what to do about it.
LIMITS = {
    "states, inputs and algebraic variables": (1_000, "Reduce the model."),
    "parameters": (10_000, "Write those that never change as numbers."),
    "uncertain parameters": (1_000, "Keep those that matter most."),
    "constraints": (10_000, "Leave out those that are never reached."),
    "measurements": (1_000, "Leave out those that say least."),
    "samples in the estimator's window": (1_000, "The arrival cost stands for the older ones."),
    "operations in one expression": (5_000_000, "Simplify it, or use algebraic variables."),
    "operating points": (1_000, "Set the others with set_parameters()."),
    "realisations": (
        1_000,
        "List the combinations that matter with realisations(), or use scenarios=Critical().",
    ),
    "realisations to choose from": (2_000_000_000, "Give fewer values, or fewer parameters."),
    "robust horizons": (100, "List those that will be used."),
    "substeps": (10_000, "Use Collocation() for a stiff model, or shorten the sample time."),
    "stages in the horizon": (5_000, "Use a longer sample time."),
    "nodes": (
        250_000,
        "Lower the robust horizon, the horizon or the number of realisations.",
    ),
    "megabytes of memory": (16_000, "Use a shorter horizon, a smaller tree or fewer substeps."),
    "numbers in the terminal ingredients": (
        20_000_000,
        "Declare fewer operating points or realisations.",
    ),
    "characters in a name": (200, "Shorten it."),
    "path steps": (10_000, "A few are enough; beyond that, use step()."),
    "threads": (32, "A tree is split into no more parts than that."),
    "steps in a closed loop": (10_000_000, "Split the run."),
    "runs or repeats": (1_000_000, "Split the study."),
}


def check_size(what: str, count: int) -> None:
    """Refuse a count that is beyond its limit."""
    limit, remedy = LIMITS[what]
    if count > limit:
        size = f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"
        raise InputError(f"That makes {size} {what}, and the limit is {limit:,}. {remedy}")
