"""Reads the structs out of the public header, which is thus the only place that lists them."""

import math
import re

from forestep.runtime.manifest import Member

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)


def read_structs(header: str, prefix: str) -> dict[str, tuple[Member, ...]]:
    """The members of each struct, by its name without the prefix.

    A member is a real or an int, or an array whose length is a sum of products of constants.
    """
    text = _COMMENT.sub("", header)
    constants = dict(re.findall(r"(\w+) = (\d+)", text))

    def length(formula: str) -> int:
        terms = (term.split("*") for term in formula.replace(" ", "").split("+"))
        return sum(math.prod(int(constants.get(each, each)) for each in term) for term in terms)

    structs = {}
    for body, name in re.findall(rf"typedef struct \{{(.*?)\}} {prefix}_(\w+);", text, re.DOTALL):
        members = []
        for declaration in body.split(";")[:-1]:
            kind, declared = declaration.split(maxsplit=1)
            for each in declared.split(","):
                member, _, formula = each.strip().removesuffix("]").partition("[")
                members.append(Member(member, kind, length(formula) if formula else None))
        structs[name] = tuple(members)
    return structs
