"""The state of a controller: its C instance, and what Python remembers beside it."""

import ctypes as ct
import pickle
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .folder import SolverFiles, read_solver
from .library import Instance
from .machine import check_cpu, open_library
from .manifest import Manifest, from_known
from .settings import Settings, numbers_for
from .step import Layout
from .values import Array


class Session:
    """`with session` takes a thread's turn at it.

    A copy shares all attributes but the instance, the lock and `limits`, so the others are
    replaced and never changed in place.
    """

    settings: Settings
    layout: Layout
    parameters: Array  # a row per stage

    def __init__(self, files: SolverFiles, library: ct.CDLL) -> None:
        self.files, self.manifest = files, files.manifest
        self.instance, self.lock = Instance(library, self.manifest), threading.RLock()
        self.limits = {
            row.name: (
                -np.inf if row.min is None else row.min,
                np.inf if row.max is None else row.max,
            )
            for row in self.manifest.limits
        }
        self.has_run = False
        self._designer: Any = None
        self._designed_for = self.manifest.points[0].parameters  # in a solver of format 1

    @classmethod
    def open(cls, folder: Path) -> "Session":
        files = read_solver(folder)
        session = cls(files, _load(folder, files.manifest))
        session.select_tree(0)
        session.set_settings(from_known(Settings, files.manifest.settings))
        session.parameters = np.array([files.manifest.points[0].parameters])
        return session

    def __enter__(self) -> "Session":
        self.lock.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        self.lock.release()

    @property
    def designer(self) -> Any:
        """For studies; None in a loaded solver. It needs CasADi, so it leaves a pickle only now."""
        designer = self._designer
        if isinstance(designer, bytes):
            self._designer = unpacked = pickle.loads(designer)
            return unpacked
        return designer

    @designer.setter
    def designer(self, designer: Any) -> None:
        self._designer = designer

    def set_settings(self, settings: Settings) -> None:
        settings = settings.in_precision(self.manifest.precision)
        numbers = numbers_for(self.manifest, settings)
        self.instance.use_threads(settings.threads)
        self.instance.call("set_settings", self.instance.struct("settings", numbers))
        self.settings = settings

    def select_point(self, index: int) -> None:
        self.instance.call("select_point", index)
        if self.instance.offers("get_target"):  # after which they follow the parameters again
            self.instance.call("get_target", 0, None)
        self._designed_for = self.manifest.points[index].parameters
        self.parameters = np.array([self._designed_for])

    def select_tree(self, index: int) -> None:
        self.instance.call("select_tree", index)
        self.read_tree()

    def read_tree(self) -> None:
        record = [("parent", "i4"), ("r", "i4"), ("p", self.manifest.real)]
        nodes = np.zeros(self.manifest.max_nodes, record)
        nodes = nodes[: self.instance.list_nodes(nodes)]
        parent = nodes["parent"].astype(int)
        stage, start, end = np.zeros(len(nodes), dtype=int), 0, 1
        while end < len(nodes):
            start, end = end, int(np.searchsorted(parent, end))
            stage[start:end] = stage[start - 1] + 1
        columns = [parent, stage, nodes["r"].astype(int), nodes["p"].astype(float)]
        self.layout = Layout(self.manifest, self.instance.statuses, *columns)

    def set_parameters(self, table: Array, retarget: bool) -> None:
        """A row per stage."""
        instance = self.instance
        keep = not retarget and instance.offers("keep_targets")
        if keep:  # what an earlier call left due belongs to that call's values
            instance.call("get_target", 0, None)
        elif retarget and self.manifest.uses_targets and not instance.offers("keep_targets"):
            self._select_declared(tuple(table[-1]))
        instance.call("set_parameters", table, len(table))
        if keep:
            instance.call("keep_targets")
        self.parameters = table

    def _select_declared(self, parameters: tuple[float, ...]) -> None:
        """A solver of format 1 cannot design its targets."""
        points = self.manifest.points
        declared = [point.parameters for point in points]
        if parameters not in declared:
            raise InputError(
                "This solver was built by an earlier forestep, and has terminal ingredients for "
                f"its declared operating points only ({', '.join(each.name for each in points)}). "
                "Generate it again, or pass retarget=False to keep the present ingredients."
            )
        if parameters != self._designed_for:
            self.select_point(declared.index(parameters))

    def __copy__(self) -> "Session":
        twin = type(self)(self.files, self.instance.library)
        twin.__setstate__(self._state())
        return twin

    def __deepcopy__(self, memo: object) -> "Session":
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle carries the solver, so it needs no folder."""
        state = self._state()
        if not isinstance(state["_designer"], bytes | None):
            state["_designer"] = pickle.dumps(state["_designer"])
        return _from_files, (self.files,), state

    def _state(self) -> dict[str, Any]:
        with self:
            state = vars(self) | {"limits": dict(self.limits)}
            del state["instance"], state["lock"]
            return state | {"changes": self.instance.memory.changes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.instance.memory.apply(state.pop("changes"))
        vars(self).update(state)
        self.instance.use_threads(self.settings.threads)


def _load(folder: Path, manifest: Manifest) -> ct.CDLL:
    check_cpu(manifest.machine, manifest.avx2)
    return open_library(folder / manifest.library)


_unpacked: dict[str, ct.CDLL] = {}  # by checksum: a process never unloads a library


def _from_files(files: SolverFiles) -> Session:
    checksum = files.manifest.checksums[files.manifest.library]
    if checksum not in _unpacked:
        with tempfile.TemporaryDirectory(prefix="forestep-") as folder:
            files.write(Path(folder))
            _unpacked[checksum] = _load(Path(folder), files.manifest)
    return Session(files, _unpacked[checksum])
