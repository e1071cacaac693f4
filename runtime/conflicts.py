"""A row of the table of conflicts, and its rows on settings, which a loaded solver needs too.

The whole table is in gen/describe/conflicts.py.
"""

import re
from dataclasses import dataclass

from .errors import InputError
from .precision import LEAST_SINGLE_TOLERANCE, SINGLE_TOLERANCE

_GENERAL = re.compile(r"<(.*?)>")


@dataclass(frozen=True)
class Conflict:
    """Two features in the user's words, why they cannot be combined, and what to do instead.

    The parts of the reason in <angle brackets> give way to the particulars of a refusal.
    """

    first: str
    second: str
    reason: str
    remedy: str

    @property
    def general_reason(self) -> str:
        return _GENERAL.sub(r"\1", self.reason)

    def refusal(self, *particulars: object) -> InputError:
        """The error to raise, with one particular for each bracketed part of the reason."""
        reason = _GENERAL.sub("{}", self.reason).format(*particulars)
        return InputError(f"{reason} {self.remedy}")


OF_SETTINGS = {
    ("single", "tolerance"): Conflict(
        '`precision="single"`',
        f"A `tolerance` below {LEAST_SINGLE_TOLERANCE:g}",
        "Single precision cannot reach a tolerance <that small>.",
        f"Leave it out, which gives {SINGLE_TOLERANCE:g}, or give at least "
        f"{LEAST_SINGLE_TOLERANCE:g}.",
    ),
    ("solver", "without"): Conflict(
        "A `solver`",
        "The same in `without`",
        "<That solver> is left out of this build.",
        "Choose another, or take it out of `without`.",
    ),
    ("acados", "solver"): Conflict(
        '`backend="acados"`',
        'A `solver` other than `"sqp"`, `traditional` or `rps`',
        "The acados back end has no feasible solver or interior point to choose, and no stopping "
        "rule but the tolerance.",
        "Use the hpipm or standalone back end.",
    ),
}
