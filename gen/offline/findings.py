"""What the design checked, and what it could not."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Check:
    """One finding. `generate` warns of a "failed" one, and of a period that is not declared."""

    subject: str
    outcome: Literal["passed", "failed", "unchecked"]
    detail: str

    def __str__(self) -> str:
        return f"{self.subject}: {self.detail}"


def warn_of_failures(name: str, checks: Iterable[Check]) -> None:
    """Warn the caller of the function that calls this."""
    for check in checks:
        if check.outcome == "failed" or check.subject == "period":
            warnings.warn(f"{name}: {check}", stacklevel=3)


class NoDesign(Exception):
    """A terminal ingredient does not exist for this plant; the message says which and why."""
