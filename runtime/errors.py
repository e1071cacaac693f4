"""The exceptions that forestep raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something the caller gave is wrong. The message names the cause and the remedy."""


class BuildError(RuntimeError):
    """A solver could not be built or opened. The message names the cause and the remedy."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones."""
    names = [str(each) for each in known]
    close = get_close_matches(str(name), names, n=1)
    if close:
        return InputError(f"Unknown {kind} {name!r}. Did you mean {close[0]!r}?")
    if not names:
        return InputError(f"Unknown {kind} {name!r}: none is declared. Declare it in the Problem.")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {listed}.")


def check_choice(kind: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(kind, value, choices)
