import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from support import ROOT, run


@pytest.fixture(scope="session")
def without_acados(tmp_path_factory):
    """A folder with the unpacked wheel that Windows and macOS get."""
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT]
    run(*command, env=os.environ | {"FORESTEP_WITHOUT_ACADOS": "1", "PYTHONPATH": ""})
    (wheel,) = folder.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


@pytest.fixture
def bare_python(without_acados, tmp_path):
    """Runs a Python that has that wheel, nothing on its path, and none of the packages named."""

    def call(*words, lacking=()):
        site = tmp_path / "-".join(["site", *lacking])
        if not site.exists():
            site.mkdir()
            for path in Path(sysconfig.get_path("platlib")).iterdir():
                if not path.name.startswith(("forestep", *lacking)):
                    (site / path.name).symlink_to(path)
        kept = {name: os.environ[name] for name in ("HOME", "CFLAGS") if name in os.environ}
        return subprocess.run(
            [sys.executable, "-S", *words],
            cwd=tmp_path,
            env=kept | {"PATH": str(site), "PYTHONPATH": f"{without_acados}{os.pathsep}{site}"},
            capture_output=True,
            text=True,
        )

    return call


@pytest.fixture(scope="session")
def wine(tmp_path_factory):
    """The environment of a Wine of its own, which neither fetches anything nor adds to menus."""
    environment = {name: os.environ[name] for name in ("PATH", "HOME")} | {
        "WINEPREFIX": str(tmp_path_factory.mktemp("wine")),
        "TMPDIR": str(tmp_path_factory.mktemp("temp")),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
        "LC_ALL": "C.UTF-8",
    }
    run("wine", "winecfg", "-v", "win10", env=environment)
    yield environment
    subprocess.run(["wineserver", "-k"], env=environment)  # of this prefix only
