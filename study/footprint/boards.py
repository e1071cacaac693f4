"""The emulated boards, and the tools that each needs."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from forestep.runtime.errors import BuildError

_MEBIBYTE = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Tools:
    """A cross compiler and an emulator, with the names of Debian's packages."""

    prefix: str  # of gcc and the binary utilities
    library: str  # a file of the C library, which the compiler must find
    library_package: str
    emulator: str

    def check(self) -> None:
        """Raises BuildError with all that is missing."""
        triplet = self.prefix.removesuffix("-")
        packages = {
            f"{self.prefix}gcc": f"gcc-{triplet}",
            **{self.prefix + name: f"binutils-{triplet}" for name in ("nm", "objdump", "size")},
            self.emulator: "qemu-system-arm",
        }
        missing = {name: package for name, package in packages.items() if not shutil.which(name)}
        if f"{self.prefix}gcc" in missing or not self._has_library():
            missing[f"the C library for {triplet}"] = self.library_package
        if missing:
            raise BuildError(
                f"Not found: {', '.join(missing)}. On Debian or Ubuntu: apt install "
                + " ".join(dict.fromkeys(missing.values()))
            )

    def _has_library(self) -> bool:
        return Path(self.run("gcc", f"-print-file-name={self.library}").strip()).is_absolute()

    def run(self, tool: str, *arguments: object) -> str:
        """What gcc or a binary utility prints."""
        command = [self.prefix + tool, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise BuildError(f"{command[0]} failed. Install it again. It said: {done.stderr}")
        return done.stdout


@dataclass(frozen=True, kw_only=True)
class Board:
    """A target, and the machine of QEMU's that stands in for it."""

    tools: Tools
    toolchain: str  # the export's file
    support: str  # the replay's C file
    machine: tuple[str, ...]
    ram: int  # its address
    ram_bytes: int
    flash_bytes: int | None  # None if the program lies in RAM


_CORTEX_M = Tools(
    prefix="arm-none-eabi-",
    library="picolibc.specs",
    library_package="picolibc-arm-none-eabi",
    emulator="qemu-system-arm",
)
_LINUX = Tools(
    prefix="aarch64-linux-gnu-",
    library="libm.a",
    library_package="libc6-dev-arm64-cross",
    emulator="qemu-system-aarch64",
)


def _mps2(cpu: str, image: str, ram: int) -> Board:
    """The program gets the largest of the board's memories."""
    return Board(
        tools=_CORTEX_M,
        toolchain=f"{cpu}.cmake",
        support="mps2",
        machine=("-M", f"mps2-{image}"),
        ram=ram,
        ram_bytes=16 * _MEBIBYTE,
        flash_bytes=4 * _MEBIBYTE,
    )


BOARDS = {
    "cortex-m4": _mps2("cortex-m4", "an386", 0x2100_0000),
    "cortex-m7": _mps2("cortex-m7", "an500", 0x6000_0000),
    "aarch64": Board(
        tools=_LINUX,
        toolchain="aarch64-linux.cmake",
        support="virt",
        machine=("-M", "virt", "-cpu", "cortex-a53", "-m", "1G"),
        ram=0x4020_0000,  # QEMU keeps its device tree below
        ram_bytes=1022 * _MEBIBYTE,
        flash_bytes=None,
    ),
}
