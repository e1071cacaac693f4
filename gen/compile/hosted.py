"""Compiles the sources of a solver into the library that Python loads."""

from pathlib import Path

from forestep.runtime.machine import LIBRARY_SUFFIX, has_avx2

from ..codegen.acados.location import acados_home
from . import toolchain
from .zig import LINK_FLAGS, is_zig

# As in the CMake project. They come last, to undo -Ofast and its parts in the user's flags.
_STRICT_MATHS = ("-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast")


def build_hosted(root: Path, name: str, libraries: list[str]) -> Path:
    """`root` has the sources, and these bundled libraries. Returns the library's path."""
    binary = root / "binary"
    made = binary / f"lib{name}_solver{LIBRARY_SUFFIX}"
    if libraries:
        (root / "third_party/include").symlink_to(acados_home() / "include")
    if is_zig(compiler := toolchain.find_compiler()):
        binary.mkdir()
        _build_with_zig(compiler, root, made, libraries)
    else:  # The build shows whether the compiler works, so CMake need not try it first.
        toolchain.build(root, binary, {"FORESTEP_HOSTED": "ON", "CMAKE_C_COMPILER_FORCED": "ON"})
    return made


def _build_with_zig(compiler: list[str], root: Path, made: Path, libraries: list[str]) -> None:
    """Directly, since CMake looks for more tools than the wheel has programs for."""

    def run(*arguments: str | Path) -> None:
        # zig would keep every object in the user's cache, where only its C libraries belong.
        cache = {"ZIG_LOCAL_CACHE_DIR": str(made.parent / "cache")}
        toolchain.run_tool([*compiler, *arguments], cache, root)

    flags = ["-std=c99", "-O3", "-g0", "-DNDEBUG", "-DFS_HOSTED", "-Iinclude", "-fPIC", "-pthread"]
    flags += ["-fvisibility=hidden", "-fno-sanitize=undefined", *["-mavx2", "-mfma"] * has_avx2()]
    linked = ["-lm", "-pthread"]
    if libraries:
        headers = [
            f"third_party/include/{part}" for part in ("", "blasfeo/include", "hpipm/include")
        ]
        flags += ["-DFS_BUNDLED", *(f"-isystem{each}" for each in (*headers, "src/acados"))]
        linked += [f"third_party/lib/libfs022_{each}.so" for each in libraries]
        linked += ["-Wl,-rpath,$ORIGIN/third_party/lib"]
    flags += [*toolchain.words_of("CFLAGS"), *_STRICT_MATHS]
    objects: list[str] = []
    for source in [*sorted(root.glob("src/*.c")), *sorted(root.glob("src/acados/**/*.c"))]:
        objects.append(f"binary/{len(objects)}.o")
        theirs = ("-w", "-O1", "-ffp-contract=off") if source.parent != root / "src" else ()
        run(*flags, *theirs, "-c", source.relative_to(root), "-o", objects[-1])
    run(*LINK_FLAGS, *toolchain.words_of("LDFLAGS"), *objects, *linked, "-o", made)
