"""Writes a folder so that it is usable at every moment, and no foreign file is overwritten."""

import contextlib
import fcntl
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from forestep.runtime.errors import InputError

_LEDGER = ".forestep-files.json"
Content = str | bytes | Path


def as_bytes(content: Content) -> bytes:
    if isinstance(content, Path):
        return content.read_bytes()
    return content.encode() if isinstance(content, str) else content


def digest(content: Content) -> str:
    return hashlib.sha256(as_bytes(content)).hexdigest()


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write each file under a temporary name and rename it, in the order given."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        partial.write_bytes(as_bytes(content))
        partial.replace(path)


def check_destination(folder: Path) -> None:
    """Refuse a place that cannot become a folder, before any work is done."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {folder} cannot be a folder. Choose another.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    """Path -> the digests of what forestep has written there."""
    try:
        listed = json.loads((folder / _LEDGER).read_bytes())["files"]
        return {
            n: list(d)
            for n, d in listed.items()
            if (folder / n).resolve().is_relative_to(folder.resolve())
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def publish(folder: Path, files: Mapping[str, Content], keep_edits: bool) -> None:
    """Make these the files that forestep has in the folder. The last one is written last.

    With `keep_edits`, a file that the user has changed counts as theirs.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        before, digests = _read_ledger(folder), {name: digest(each) for name, each in files.items()}

        def is_ours(name: str) -> bool:
            path = folder / name
            if not path.is_file() or path.is_symlink():
                return False
            known = [*before.get(name, []), digests.get(name)]
            return (name in before and not keep_edits) or digest(path) in known

        for name in files:
            blocked = any((folder / part).is_file() for part in Path(name).parents)
            if blocked or (os.path.lexists(folder / name) and not is_ours(name)):
                raise InputError(
                    f"{folder / name} is in the way, and forestep did not write it as it is now. "
                    "Nothing was changed. Move it, or choose another folder."
                )

        def record(listed: Mapping[str, list[str]]) -> None:
            text = json.dumps({"format": 1, "files": listed}, indent=1, sort_keys=True)
            write_files(folder, {_LEDGER: text + "\n"})

        # Old and new are both listed while both may be there, so a killed run can be repeated.
        record(before | {name: [*before.get(name, []), new] for name, new in digests.items()})
        write_files(folder, files)
        for name in before.keys() - files.keys():
            if is_ours(name):
                (folder / name).unlink()
        record({name: [new] for name, new in digests.items()})
