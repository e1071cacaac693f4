"""The releases, installed from the git history, and what they stored."""

import hashlib
import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from support import BACKENDS, ROOT, UNOPTIMISED, run

from forestep.gen.codegen.acados.location import acados_home
from forestep.gen.compile.publish import locked

FIRST = "84c4e75596f938622ac1e3e7cc7a36a975187248"  # 0.1.0
SECOND = "5fe3755117bbd26dba88f2802c7dba2f886497e1"  # 0.2.0
PACKAGES = ("runtime", "gen", "study", "plants", "cli")
PROGRAMS = Path(__file__).with_name("written_for_the_release")
LATER_PROGRAMS = Path(__file__).with_name("written_for_the_second")


@dataclass(frozen=True)
class Release:
    home: Path
    programs: Path

    @property
    def stored(self):
        return self.home / "stored"

    def python(self, *words, cwd=None):
        """Standard output. Without `site`, an editable install cannot get in front."""
        path = os.pathsep.join([str(self.home), *filter(None, sys.path)])
        environment = os.environ | UNOPTIMISED | {"PYTHONPATH": path}
        command = [sys.executable, "-S", *words]
        return run(*command, cwd=cwd or self.stored, env=environment, stderr=False)

    def install(self, archive):
        """As its wheel lays it out. The bundled acados is today's, which needs no network."""
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(self.home / "forestep")
        (self.home / "forestep/_acados").symlink_to(acados_home())
        self.stored.mkdir()
        where = self.python("-c", "import forestep.gen as g; print(g.__file__)")
        assert Path(where.strip()).is_relative_to(self.home)

    def forestep(self, *words):
        return self.python("-m", "forestep.cli", *words)


class First(Release):
    """`stored` has a solver folder named after each back end, an export, and result files."""

    def install(self, archive):
        super().install(archive)
        oven = PROGRAMS / "oven.py"
        for backend in BACKENDS:
            self.forestep("generate", oven, "--backend", backend, "--out", backend)
        self.forestep("export", oven, "--backend", "standalone", "--out", "export")
        results = self.stored / "results"
        results.mkdir()
        for command, flags in {
            "design": [],
            "solve": [],
            "simulate": ["--csv", "results/run.csv", "--plot", "results/run.png"],
        }.items():
            text = self.forestep(command, oven, "--backend", "standalone", "--json", *flags)
            (results / f"{command}.json").write_text(text)


class Second(Release):
    """It stores a thing when a test first asks for it, so a short run builds little."""

    def words(self, plant):
        """What names a plant and its options on the command line."""
        if plant in BACKENDS:
            return [PROGRAMS / "oven.py", "--backend", plant]
        small = ["--precision", "single", "--without", "feasible"] * (plant == "crane")
        return [self.programs / f"{plant}.py", "--backend", "standalone", *small]

    def folder(self, command, plant):
        """The solver folder or export of "kiln" or "crane", or of the oven on a back end."""
        out = self.stored / f"{command}-{plant}"
        return self._once(out, lambda: self.forestep(command, *self.words(plant), "--out", out))

    def results(self):
        """The kiln's: the JSON of three commands, and run.csv and run.png with their list."""
        out = self.stored / "results"

        def store():
            out.mkdir()
            files = ["--csv", out / "run.csv", "--plot", out / "run.png"]
            for command, flags in {"design": [], "solve": [], "simulate": files}.items():
                text = self.forestep(command, *self.words("kiln"), "--json", *flags)
                (out / f"{command}.json").write_text(text)

        return self._once(out, store)

    def _once(self, out, store):
        with locked(self.home):
            _make_once(out, out.with_suffix(".complete"), store)
        return out


def _make_once(folder, mark, make):
    """For all workers and for later runs. The caller holds a lock."""
    if not mark.exists():
        shutil.rmtree(folder, ignore_errors=True)
        make()
        mark.touch()


def _installed(kind, commit, packages, programs):
    if not shutil.which("git"):
        pytest.skip("git is not installed, so the release cannot be taken from the history")
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, *packages], capture_output=True)
    if archive.returncode:
        pytest.skip(f"the git history does not hold the release, {commit[:7]}")
    recipe = [Path(__file__), PROGRAMS / "oven.py", *sorted(programs.glob("*.py"))]
    content = b"".join([*map(Path.read_bytes, recipe), commit.encode(), bytes(acados_home())])
    made = kind(Path("releases", hashlib.sha256(content).hexdigest()[:12]).absolute(), programs)
    made.home.parent.mkdir(exist_ok=True)
    with locked(made.home.parent):
        _make_once(made.home, made.home / "complete", lambda: made.install(archive.stdout))
    return made


@pytest.fixture(scope="session")
def release(shared_builds):
    return _installed(First, FIRST, PACKAGES, PROGRAMS)


@pytest.fixture(scope="session")
def second(shared_builds):
    return _installed(Second, SECOND, (*PACKAGES, "bridges"), LATER_PROGRAMS)
