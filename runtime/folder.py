"""The files of a built solver that are needed to run it: the manifest and the libraries."""

import dataclasses
import functools
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import format1
from .errors import BuildError
from .manifest import Manifest

FORMAT = 2
MANIFEST = "solver.json"


@dataclass(frozen=True, eq=False)
class SolverFiles:
    """Kept in memory, since the folder may be gone or replaced when they are wanted elsewhere."""

    manifest: Manifest
    contents: dict[str, bytes]  # by path in the folder

    def write(self, folder: Path) -> None:
        """Into an empty folder."""
        for name, content in self.contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)


def manifest_text(manifest: Manifest) -> str:
    """What solver.json holds."""
    data = {"format": FORMAT} | dataclasses.asdict(manifest)
    return json.dumps(data | {"checksum": _checksum(data)})


def read_solver(folder: Path) -> SolverFiles:
    """The files, once they have passed their checksums."""

    def damaged(cause: str) -> BuildError:
        return BuildError(f"The solver in {folder} is damaged: {cause}. Generate it again.")

    try:
        contents = {MANIFEST: (folder / MANIFEST).read_bytes()}
        data = json.loads(contents[MANIFEST])
        version = data["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise BuildError(
            f"There is no solver in {folder}: {MANIFEST} is missing. Give the folder that "
            "generate() made."
        ) from None
    except (OSError, ValueError, KeyError, TypeError):
        raise damaged(f"{MANIFEST} cannot be read") from None
    if version not in (1, FORMAT):
        raise BuildError(
            f"The solver in {folder} has the format version {version!r}, and this forestep reads "
            f"versions 1 to {FORMAT}. Upgrade forestep, or generate the solver again."
        )
    if data.pop("checksum", None) != _checksum(data):
        raise damaged(f"{MANIFEST} has been changed")
    manifest = Manifest.from_json(format1.upgrade(data) if version == 1 else data)
    for name, checksum in manifest.checksums.items():
        try:
            contents[name] = _shared((folder / name).read_bytes())
        except OSError:
            raise damaged(f"{name} is missing") from None
        if hashlib.sha256(contents[name]).hexdigest() != checksum:
            raise damaged(f"{name} has been changed")
    return SolverFiles(manifest, contents)


def _checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@functools.lru_cache(maxsize=32)
def _shared(content: bytes) -> bytes:
    """One copy of a library, however many controllers use it."""
    return content
