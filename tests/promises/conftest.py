"""The first release, installed from the git history, and what it stored."""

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

RELEASE = "84c4e75596f938622ac1e3e7cc7a36a975187248"
PACKAGES = ("runtime", "gen", "study", "plants", "cli")
PROGRAMS = Path(__file__).with_name("written_for_the_release")


@dataclass(frozen=True)
class Release:
    """`stored` has a solver folder named after each back end, an export, and result files."""

    home: Path
    programs: Path = PROGRAMS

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

    def store(self):
        def forestep(command, *flags):
            return self.python("-m", "forestep.cli", command, PROGRAMS / "oven.py", *flags)

        for backend in BACKENDS:
            forestep("generate", "--backend", backend, "--out", backend)
        forestep("export", "--backend", "standalone", "--out", "export")
        results = self.stored / "results"
        results.mkdir()
        for command, flags in {
            "design": [],
            "solve": [],
            "simulate": ["--csv", "results/run.csv", "--plot", "results/run.png"],
        }.items():
            text = forestep(command, "--backend", "standalone", "--json", *flags)
            (results / f"{command}.json").write_text(text)


@pytest.fixture(scope="session")
def release(shared_builds):
    """Made once, for all workers and for later runs."""
    if not shutil.which("git"):
        pytest.skip("git is not installed, so the release cannot be taken from the history")
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, *PACKAGES], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"the git history does not hold the release, {RELEASE[:7]}")
    recipe = Path(__file__).read_bytes() + (PROGRAMS / "oven.py").read_bytes()
    digest = hashlib.sha256(recipe + bytes(acados_home())).hexdigest()[:12]
    made = Release(Path("releases", digest).absolute())
    made.home.parent.mkdir(exist_ok=True)
    with locked(made.home.parent):
        if not (made.home / "complete").exists():
            shutil.rmtree(made.home, ignore_errors=True)
            made.install(archive.stdout)
            made.store()
            (made.home / "complete").touch()
    return made
