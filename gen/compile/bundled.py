"""The bundled libraries, headers and notices that go into a solver folder or an export."""

from pathlib import Path

from ..codegen.acados.location import acados_home


def files(libraries: list[str], headers: bool) -> dict[str, Path]:
    """Path in a solver folder -> source, for these libraries and the notices that go with them."""
    root = acados_home()
    paths = [root / "lib" / f"libfs022_{name}.so" for name in libraries]
    paths += [root / "THIRD_PARTY_LICENSES.txt"] * bool(libraries)
    if headers:
        folders = [*libraries, "acados_c"] if "acados" in libraries else libraries
        folders = [name for name in folders if name != "qpOASES_e"]
        paths += sorted(path for name in folders for path in (root / "include" / name).rglob("*.h"))
    found = {f"third_party/{path.relative_to(root).as_posix()}": path for path in paths}
    return found | {name: root / name for name in ("LICENSE", "NOTICE.md")}
