"""Writes a folder so that it is usable at every moment, and no foreign file is overwritten."""

import contextlib
import hashlib
import itertools
import json
import os
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from forestep.runtime.errors import InputError

_LEDGER = ".forestep-files.json"
# Seconds. Windows replaces no file that is open, as for a moment in a reader or a virus scanner.
_PAUSES = (0.01, 0.1, 0.5, 1.0) if sys.platform == "win32" else ()
Content = str | bytes | Path


def as_bytes(content: Content) -> bytes:
    if isinstance(content, Path):
        return content.read_bytes()
    return content.encode() if isinstance(content, str) else content


def digest(content: Content) -> str:
    if isinstance(content, Path):  # it may be larger than the memory
        total, block = hashlib.sha256(), memoryview(bytearray(1 << 18))
        with content.open("rb") as file:
            while size := file.readinto(block):
                total.update(block[:size])
        return total.hexdigest()
    return hashlib.sha256(as_bytes(content)).hexdigest()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which then takes the file's place."""
    partial = path.with_name(f".{path.name}.forestep-partial")
    partial.unlink(missing_ok=True)  # left by a run that was killed
    yield partial
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write each file under a temporary name and rename it, in the order given."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(as_bytes(content))


def check_destination(folder: Path) -> None:
    """Refuse a place that cannot become a folder, before any work is done."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {folder} cannot be a folder. Choose another.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another folder.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Other processes wait to write to this folder."""
    try:
        import fcntl
    except ImportError:  # Windows cannot lock the folder itself, which needs no file in it
        from filelock import FileLock

        with FileLock(folder / ".forestep-lock"):
            yield
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def read_ledger(path: Path) -> dict[str, list[str]]:
    """Path in the ledger's folder -> the digests of what forestep has written there."""
    try:
        listed = json.loads(path.read_bytes())["files"]
        return {
            name: list(digests)
            for name, digests in listed.items()
            if (path.parent / name).resolve().is_relative_to(path.parent.resolve())
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def write_ledger(path: Path, listed: Mapping[str, list[str]]) -> None:
    text = json.dumps({"format": 1, "files": listed}, indent=1, sort_keys=True)
    write_files(path.parent, {path.name: text + "\n"})


def set_aside(path: Path) -> Path:
    """Move a file to the first free name such as NAME.1.bak, and return that."""
    names = (path.with_name(f"{path.name}.{n}.bak") for n in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def publish(folder: Path, files: Mapping[str, Content], repair: Collection[str] = ()) -> None:
    """Make these the files that forestep has in the folder. The last one is written last.

    A file that was changed since counts as the user's: it stays, or stops the whole if it is in
    the way. Those in `repair` are not for people to edit, so they are set aside as damaged.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        before = read_ledger(folder / _LEDGER)
        digests = {name: digest(each) for name, each in files.items()}

        def is_ours(name: str) -> bool:
            path = folder / name
            known = [*before.get(name, []), digests.get(name)]
            return path.is_file() and not path.is_symlink() and digest(path) in known

        changed = [name for name in files if os.path.lexists(folder / name) and not is_ours(name)]
        obstacles = [name for name in changed if name not in repair or name not in before]
        parents = {part.as_posix() for name in files for part in Path(name).parents}
        obstacles += [
            part
            for part in sorted(parents)
            if os.path.lexists(folder / part) and not (folder / part).is_dir()
        ]
        if obstacles:
            raise InputError(
                f"{folder / obstacles[0]} is in the way, and forestep did not write it as it is "
                "now. Nothing was changed. Move it, or choose another folder."
            )
        for name in changed:
            set_aside(folder / name)

        # Old and new are both listed while both may be there, so a killed run can be repeated.
        both = {name: [*before.get(name, []), new] for name, new in digests.items()}
        write_ledger(folder / _LEDGER, before | both)
        write_files(folder, files)
        for name in before.keys() - files.keys():
            if is_ours(name):
                _remove(folder, name)
        write_ledger(folder / _LEDGER, {name: [new] for name, new in digests.items()})


def _remove(folder: Path, name: str) -> None:
    """A file, and the folders that it leaves empty."""
    (folder / name).unlink()
    with contextlib.suppress(OSError):
        for parent in Path(name).parents[:-1]:
            (folder / parent).rmdir()
