"""The bundled libraries, headers and notices that go into a solver folder or an export."""

import importlib.metadata
from pathlib import Path

from forestep.runtime.errors import BuildError

from ..codegen.acados.location import acados_home
from ..describe.backends import find_acados
from .publish import Content


def files(libraries: list[str], headers: bool) -> dict[str, Content]:
    """Path in a solver folder -> source, for these libraries and the notices that go with them."""
    notices: dict[str, Content] = {name: _notice(name) for name in ("LICENSE", "NOTICE.md")}
    if not libraries:
        return notices
    root = acados_home()
    paths = [root / "lib" / f"libfs022_{name}.so" for name in libraries]
    paths.append(root / "THIRD_PARTY_LICENSES.txt")
    if headers:
        folders = [*libraries, "acados_c"] if "acados" in libraries else libraries
        folders = [name for name in folders if name != "qpOASES_e"]
        paths += sorted(path for name in folders for path in (root / "include" / name).rglob("*.h"))
    return notices | {f"third_party/{path.relative_to(root).as_posix()}": path for path in paths}


def _notice(name: str) -> Path | str:
    if home := find_acados():
        return home / name
    for installed in importlib.metadata.distributions(name="forestep"):
        if text := installed.read_text(f"licenses/{name}"):
            return text
    raise BuildError(f"forestep's file {name} is missing. Install forestep again with pip.")
