import os
from contextlib import nullcontext
from unittest import mock

import pytest
from support import ROOT, UNOPTIMISED, compiled_with

from forestep.runtime.session import Session


def pytest_configure():
    """The workers fill the cores, so BLAS's threads would only spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """A long test that started last would leave the other workers idle."""
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most solvers hardly run, and compile five times sooner at -O0. This is no fixture, so that
    it also holds for fixtures of a wider scope."""
    mark = item.get_closest_marker("optimised")
    flags = mark.args if mark else [UNOPTIMISED["CFLAGS"]]
    with compiled_with(*flags) if flags else nullcontext():
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def shared_builds():
    """Builds are keyed by content, so all tests and workers can share one folder."""
    folder, before = ROOT / "build" / "tests", os.getcwd()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    yield
    os.chdir(before)


@pytest.fixture(scope="session", autouse=True)
def shared_designs():
    """A controller from the cache is designed again when it is simulated or posed to IPOPT. Here it
    gets the design that an earlier one of the same build has."""
    known, own = {}, Session.designer

    def share(session, designer):
        own.fset(session, known.setdefault(session.manifest.key, designer))

    with mock.patch.object(Session, "designer", own.setter(share)):
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """The default, also for a test in a file that is marked `optimised` as a whole."""
    for name, value in UNOPTIMISED.items():
        monkeypatch.setenv(name, value)
