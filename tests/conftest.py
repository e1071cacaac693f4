import os

import pytest
from support import ROOT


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
    monkeypatch.setenv("CMAKE_BUILD_TYPE", "None")
    monkeypatch.setenv("CFLAGS", "-O0")
