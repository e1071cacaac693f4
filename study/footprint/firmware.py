"""Cross-compiles an export into a small firmware, and reads its sizes."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from forestep.gen.compile import toolchain
from forestep.gen.compile.publish import Content, write_files
from forestep.runtime.errors import BuildError

from . import stack
from .boards import Board
from .remedies import Remedy

_PROGRAM = Path(__file__).with_name("program")
# The names in parts.c.
_PARTS = {
    "qp": "QP: matrices, factors and steps",
    "iterates": "Iterate, trial step and barriers",
    "best": "Best plan seen",
    "plan": "Last good plan",
    "tree": "Tree",
    "integrator": "Integrator",
    "parameters": "Parameters by stage",
    "targets": "Terminal ingredients",
    "targeting": "Retargeting",
    "tail": "Tail",
    "shorter": "Plan before an extension",
    "critical": "Critical scenarios",
    "estimator": "Estimator",
}
_IN_MAP = re.compile(r"(?m)^ \.(text|rodata|data|eh_frame)\S*\s+0x\w+\s+(0x\w+) (\S+\.a)\(")


class Firmware:
    """The export with the replay, built in `folder` by the export's own toolchain file."""

    def __init__(
        self,
        board: Board,
        folder: Path,
        name: str,
        export: Mapping[str, Content],
        remedies: Sequence[Remedy],
    ) -> None:
        self._tools, self._binary, self._name = board.tools, folder / "binary", name
        self.program = self._binary / "replay"
        files: dict[str, Content] = {path.name: path for path in _PROGRAM.iterdir()}
        files |= {f"export/{path}": content for path, content in export.items()}
        for i, remedy in enumerate(remedies):
            files |= {f"remedies/{i}/{path}": text for path, text in remedy.sources.items()}
        write_files(folder, files)
        header = str(export[f"include/{name}_solver.h"])
        definitions = {
            "CMAKE_TOOLCHAIN_FILE": folder / "export/cmake" / board.toolchain,
            "CMAKE_BUILD_TYPE": "Release",
            "NAME": name,
            "FUNCTIONS": ";".join(re.findall(rf"\b({name}_\w+)\(", header)),
            "BOARD": board.support,
            "RAM": hex(board.ram),
            "RAM_END": hex(board.ram + board.ram_bytes),
        }
        try:
            toolchain.build(folder, self._binary, definitions)
        except BuildError as error:
            raise BuildError(
                f"The export could not be built by {board.tools.prefix}gcc, which must be of "
                f"version 10 or later. Its last words:{str(error).partition('words:')[2]}"
            ) from None

    def sizes(self, program: str = "replay") -> tuple[int, int]:
        """The bytes of flash, and of RAM without the stack. "whole" has every public function."""
        row = self._tools.run("size", self._binary / program).splitlines()[1]
        text, data, zeroed = map(int, row.split()[:3])
        return text + data, data + zeroed

    def stack_bound(self) -> int:
        """For a call of any public function."""
        paths = (self._binary / "export").rglob("*.ci")
        graph = stack.read_call_graph(path.read_text(errors="replace") for path in paths)
        whole = self._binary / "whole"
        code = self._tools.run("objdump", "-d", "--no-show-raw-insn", whole)
        return stack.deepest(graph, stack.MachineCode(code, self._tools.run("nm", whole)))

    def flash_parts(self) -> dict[str, int]:
        """They add up to the flash."""
        linked = (self._binary / "replay.map").read_text(errors="replace").partition("\nLOAD ")[2]
        parts = dict.fromkeys(
            ("Code of solver and model", "Constants", "C library and arithmetic"), 0
        )
        code, constants, library = parts
        for kind, size, archive in _IN_MAP.findall(linked):
            ours = archive.endswith(f"lib{self._name}_solver.a")
            parts[library if not ours else code if kind == "text" else constants] += int(size, 16)
        return parts | {"Start-up and loop": self.sizes()[0] - sum(parts.values())}

    def ram_parts(self) -> dict[str, int]:
        """They add up to the RAM without the stack."""
        sizes = self._arrays("export")
        parts = {words: sizes[name] for name, words in _PARTS.items() if name in sizes}
        return parts | {"All else": self.sizes()[1] - sum(parts.values())}

    def saving(self, remedy: int) -> int:
        """The bytes of RAM that the remedy with this index frees."""
        before, after = self._arrays("export"), self._arrays(f"remedies_{remedy}")
        return sum(before.get(name, 0) - after.get(name, 0) for name in ("all", "estimator"))

    def _arrays(self, sources: str) -> dict[str, int]:
        """The sizes that parts.c gives for the export, or for a remedy."""
        listed = self._tools.run("nm", "-S", self._binary / f"libparts_{sources}.a")
        found = re.findall(r"(?m)^\w+ (\w+) \w part_(\w+)$", listed)
        return {name: int(size, 16) for size, name in found}
