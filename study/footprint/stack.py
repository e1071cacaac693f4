"""A bound on the stack, from gcc's call graph and the machine code of the C library."""

import bisect
import functools
import graphlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from forestep.runtime.errors import BuildError

_NODE = re.compile(r'node: \{ title: "([^"]+)" label: "[^"]*?(\d+) bytes \(([a-z,]+)\)')
_EDGE = re.compile(r'edge: \{ sourcename: "([^"]+)" targetname: "([^"]+)"(?: label: "([^"]*)")?')
_BY_POINTER, _CLOCK = "__indirect_call", "timer.h"

_ROUTINE = re.compile(r"(?m)^([0-9a-f]+) <.*>:\n((?:.+\n)*)")
_INSTRUCTION = re.compile(r"(?m)^ *[0-9a-f]+:\t(?!nop)([a-z].*)")
_BRANCH = re.compile(r"(?:c?b|tb)[a-z.]*\t(?:.*, )?([0-9a-f]+) <")
_NO_WAY_ON = re.compile(
    r"(b|bl|bx|br|ret|udf|brk)(\.[nw])?(\t|$)|(pop|ldmia|ldr)(\.w)?\t.*\bpc[,}]"
)
_PUSH = re.compile(r"(?:v?push[a-z.]*\t|v?stmdb[a-z.]*\tsp!, )\{(.*)\}")
_RESERVE = re.compile(r"sub[a-z.]*\tsp, (?:sp, )?#(\w+)(, lsl #12)?|.*\[sp, #-(\w+)\]!")


@dataclass
class Function:
    frame: int  # bytes
    calls: set[str] = field(default_factory=set)


def read_call_graph(texts: Iterable[str]) -> dict[str, Function]:
    """From the files of -fcallgraph-info=su. A frame of variable size, or a recursion, is refused.

    The user's clock is left out. Another call by pointer may reach any function that is private
    to its file and has no direct caller.
    """
    text, graph = "\n".join(texts), {}
    for name, frame, kind in _NODE.findall(text):
        if kind == "dynamic":
            raise BuildError(f"The stack has no bound, since the frame of {name} varies in size.")
        graph[name] = Function(int(frame))
    edges = _EDGE.findall(text)
    pointed_to = {name for name in graph if ":" in name} - {callee for _, callee, _ in edges}
    for caller, callee, place in edges:
        if callee != _BY_POINTER:
            graph[caller].calls.add(callee)
        elif _CLOCK not in place:
            graph[caller].calls |= pointed_to
    try:
        graphlib.TopologicalSorter({name: each.calls for name, each in graph.items()}).prepare()
    except graphlib.CycleError as error:
        raise BuildError(f"The stack has no bound, since {error.args[1][0]} recurs.") from None
    return graph


class MachineCode:
    """The stack of a linked program's routines, which come without a call graph.

    A routine is charged for all that it pushes or reserves on any of its paths, and for the deepest
    routine that it calls, jumps into or runs on into.
    """

    def __init__(self, disassembly: str, symbols: str) -> None:
        routines = {int(at, 16): text for at, text in _ROUTINE.findall(disassembly)}
        self._starts = sorted(routines)
        self._texts = [routines[at] for at in self._starts]
        self._addresses = {n: int(at, 16) for at, n in re.findall(r"(?m)^(\w+) \w (\S+)", symbols)}

    def depth(self, name: str) -> int:
        """Nothing for a name that the link did not need, since the call was optimised away."""
        return self._depth(self._at(self._addresses[name]), ()) if name in self._addresses else 0

    def spilled(self, name: str) -> int:
        """gcc's frame leaves out the room that a function on a Cortex-M makes, before it saves any
        register, for a struct that is passed partly in registers."""
        text = self._texts[self._at(self._addresses[name])] if name in self._addresses else ""
        moves = [i for i in _INSTRUCTION.findall(text) if _PUSH.match(i) or _RESERVE.match(i)]
        early = len(moves) > 1 and _RESERVE.match(moves[0]) and _PUSH.match(moves[1])
        return _taken(moves[0]) if early else 0

    def _at(self, address: int) -> int:
        return bisect.bisect(self._starts, address) - 1

    def _depth(self, routine: int, callers: tuple[int, ...]) -> int:
        lines, chain = _INSTRUCTION.findall(self._texts[routine]), (*callers, routine)
        reached = {self._at(int(m[1], 16)) for m in map(_BRANCH.match, lines) if m}
        if lines and not _NO_WAY_ON.match(lines[-1]) and routine + 1 < len(self._starts):
            reached.add(routine + 1)
        below = (self._depth(each, chain) for each in reached.difference(chain))
        return sum(map(_taken, lines)) + max(below, default=0)


def deepest(graph: dict[str, Function], code: MachineCode) -> int:
    """The bytes along the deepest chain of calls."""

    @functools.cache
    def depth(name: str) -> int:
        if name not in graph:
            return code.depth(name)
        own = graph[name].frame + code.spilled(name.rpartition(":")[2])
        return own + max(map(depth, graph[name].calls), default=0)

    return max(map(depth, graph))


def _taken(instruction: str) -> int:
    """The bytes by which it lowers the stack pointer."""
    if found := _RESERVE.match(instruction):
        return int(found[1] or found[3], 0) << 12 * bool(found[2])
    if re.match(r"sub[a-z.]*\tsp, ", instruction):
        raise BuildError("The stack has no bound, since a frame of the C library varies in size.")
    total = 0
    for registers in found[1].split(", ") if (found := _PUSH.match(instruction)) else []:
        first, _, last = registers.partition("-")
        count = int(last[1:]) - int(first[1:]) + 1 if last else 1
        total += count * (8 if first[0] == "d" else 4)
    return total
