import os

import pytest
from support import ROOT, UNOPTIMISED


@pytest.fixture(scope="session", autouse=True)
def shared_builds():
    """Builds are keyed by content, so all tests and workers can share one folder."""
    folder, before = ROOT / "build" / "tests", os.getcwd()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    yield
    os.chdir(before)


@pytest.fixture
def unoptimised(monkeypatch):
    """Compiles several times sooner, for tests that build a solver and hardly run it."""
    for name, value in UNOPTIMISED.items():
        monkeypatch.setenv(name, value)
