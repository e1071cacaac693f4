"""Finds the acados, HPIPM and BLASFEO that are installed with forestep."""

import importlib.util
from pathlib import Path

from forestep.runtime.errors import BuildError


def home() -> Path:
    """The folder with lib/, include/, bin/ and acados_template/."""
    spec = importlib.util.find_spec("forestep._acados")
    if spec is None or spec.origin is None:
        raise BuildError("The bundled acados is missing. Install forestep again with pip.")
    return Path(spec.origin).parent


def files(libraries: list[str], headers: bool) -> dict[str, Path]:
    """Path in a solver folder -> source, for these libraries and the notices that go with them."""
    root = home()
    paths = [root / "lib" / f"libfs022_{name}.so" for name in libraries]
    paths += [root / "THIRD_PARTY_LICENSES.txt"] * bool(libraries)
    if headers:
        folders = [*libraries, "acados_c"] if "acados" in libraries else libraries
        folders = [name for name in folders if name != "qpOASES_e"]
        paths += sorted(path for name in folders for path in (root / "include" / name).rglob("*.h"))
    found = {f"third_party/{path.relative_to(root).as_posix()}": path for path in paths}
    return found | {name: root / name for name in ("LICENSE", "NOTICE.md")}
