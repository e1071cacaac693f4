"""The names under which a controller's variables appear in another tool."""

from collections.abc import Iterable


def base_name(name: str) -> str:
    """That of the vector or matrix, for an element such as "A[0,1]"."""
    return name.partition("[")[0]


def by_base_name(names: Iterable[str]) -> dict[str, list[int]]:
    """The positions of each variable's elements."""
    groups: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        groups.setdefault(base_name(name), []).append(position)
    return groups


def free_name(wanted: str, taken: Iterable[str]) -> str:
    """With as many underscores after it as set it apart from all those variables."""
    bases = set(map(base_name, taken))
    while wanted in bases:
        wanted += "_"
    return wanted


def set_apart(names: list[str], taken: list[str]) -> list[str]:
    """The names, with underscores after those that are taken. A sensor may have a parameter's."""
    bases = set(map(base_name, taken))
    renamed: dict[str, str] = {}
    for base in by_base_name(names):
        renamed[base] = (
            free_name(base, [*taken, *names, *renamed.values()]) if base in bases else base
        )
    return [renamed[base_name(name)] + name.removeprefix(base_name(name)) for name in names]
