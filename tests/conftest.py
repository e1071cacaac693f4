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
