"""Reads and checks the manifest of a built solver's folder."""

import hashlib
import json
from pathlib import Path
from typing import Any

from .errors import BuildError

FORMAT = 1
MANIFEST = "solver.json"


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest, once it and the libraries it lists have passed their checksums."""

    def damaged(cause: str) -> BuildError:
        return BuildError(f"The solver in {folder} is damaged: {cause}. Generate it again.")

    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise BuildError(
            f"There is no solver in {folder}: {MANIFEST} is missing. Give the folder that "
            "generate() made."
        ) from None
    except (OSError, ValueError, KeyError, TypeError):
        raise damaged(f"{MANIFEST} cannot be read") from None
    if version != FORMAT:
        raise BuildError(
            f"The solver in {folder} has the format version {version!r}, and this forestep reads "
            f"version {FORMAT}. Upgrade forestep, or generate the solver again."
        )
    stated = manifest.pop("checksum", None)
    if hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest() != stated:
        raise damaged(f"{MANIFEST} has been changed")
    for name, checksum in manifest["checksums"].items():
        try:
            if hashlib.sha256((folder / name).read_bytes()).hexdigest() != checksum:
                raise damaged(f"{name} has been changed")
        except OSError:
            raise damaged(f"{name} is missing") from None
    return dict(manifest)
