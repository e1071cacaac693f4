"""A controller's state as bytes.

Version 1 is the header below, JSON for what Python remembers beside the C instance, the bytes of
the C function `save`, and the SHA-256 digest of all those.
"""

import hashlib
import json
import struct
from dataclasses import asdict
from typing import Any

import numpy as np

from .errors import InputError
from .manifest import from_known
from .session import Session
from .settings import Settings

_MAGIC, _VERSION = b"forestep", 1
_HEADER = struct.Struct("<8sIQ")  # the magic, the version, and the length of the JSON
_DIGEST = hashlib.sha256().digest_size


def save_state(session: Session) -> bytes:
    remembered = {
        "name": session.manifest.name,
        "settings": asdict(session.settings),
        "limits": session.limits,
        "parameters": session.parameters.tolist(),
        "has_run": session.has_run,
    }
    text = json.dumps(remembered).encode()
    data = _HEADER.pack(_MAGIC, _VERSION, len(text)) + text + session.instance.save()
    return data + hashlib.sha256(data).digest()


def restore_state(session: Session, data: Any) -> None:
    remembered, state = _read(data)
    if not session.instance.restore(state):
        raise InputError(
            f"This state was saved by another solver, of the problem {remembered['name']!r}. Load "
            "the solver folder that saved it, or start this controller afresh. A change to the "
            "problem, to its options or to forestep's version makes another solver."
        )
    session.settings = from_known(Settings, remembered["settings"])
    session.instance.use_threads(session.settings.threads)
    session.limits = {name: tuple(sides) for name, sides in remembered["limits"].items()}
    session.parameters = np.array(remembered["parameters"], dtype=float)
    session.has_run = remembered["has_run"]
    session.read_tree()


def _read(data: Any) -> tuple[dict[str, Any], bytes]:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(
            f"restore() takes the bytes that save() returned; got {type(data).__name__}. For a "
            "file, give it Path(name).read_bytes()."
        )
    data = bytes(data)
    if len(data) < _HEADER.size + _DIGEST or not data.startswith(_MAGIC):
        raise InputError(
            "These bytes are not a saved state, or are damaged. Give restore() all that save() "
            "returned, and write and read a file in binary mode."
        )
    if hashlib.sha256(data[:-_DIGEST]).digest() != data[-_DIGEST:]:
        raise InputError(
            "The saved state is damaged or cut short: its checksum does not match. Restore an "
            "earlier one, or start the controller afresh."
        )
    _, version, length = _HEADER.unpack_from(data)
    if version != _VERSION:
        raise InputError(
            f"The state has version {version} of the format, and this forestep reads version "
            f"{_VERSION}. Upgrade forestep."
        )
    end = _HEADER.size + length
    return json.loads(data[_HEADER.size : end]), data[end:-_DIGEST]
