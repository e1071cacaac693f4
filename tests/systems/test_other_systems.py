"""Exports and the Python package for Windows, run under Wine; and C for macOS, only compiled."""

import importlib.util
import json
import platform
import runpy
import shutil
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from support import CTEST, ROOT, build_with_cmake, needs, run

from forestep.gen import export, generate
from forestep.gen.compile import hosted, zig
from forestep.plants import economou_cstr
from forestep.runtime.machine import has_avx2

pytestmark = pytest.mark.outside
HERE = Path(__file__).parent
SESSION = runpy.run_path(str(HERE / "session.py"))
WINDOWS = ROOT / "build/windows"
ZIG = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="not installed: ziglang")
WINE = needs("wine", "wineserver", "x86_64-w64-mingw32-gcc")
X86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="the host is not x86-64")


@WINE
@X86
@pytest.mark.parametrize(("precision", "cpu"), [("double", "avx2"), ("single", "generic")])
def test_an_export_passes_its_self_test_on_windows(wine, tmp_path, precision, cpu):
    source = export(
        economou_cstr.problem, tmp_path / "c", backend="standalone", precision=precision
    )
    options = ["-DCMAKE_TOOLCHAIN_FILE=cmake/x86_64-windows.cmake"]
    options += [f"-DFORESTEP_CPU={cpu if has_avx2() else 'generic'}"]
    options += ["-DCMAKE_C_FLAGS_RELEASE=-O0"] * (precision == "single")
    assert "warning" not in build_with_cmake(source, tmp_path / "b", *options, env=wine).lower()
    output = run(CTEST, "--test-dir", tmp_path / "b", "--verbose", env=wine)
    assert "selftest.exe" in output and "40 steps, 0 with another status" in output
    assert "time per step: mean" in output


def mach_o(path):
    """The kind of CPU and the kind of file, by <mach-o/loader.h>."""
    magic, cpu, _, kind = struct.unpack_from("<4I", path.read_bytes())
    assert magic == 0xFEEDFACF
    return {0x1000007: "x86_64", 0x100000C: "aarch64"}[cpu], {2: "program", 6: "library"}[kind]


@ZIG
@pytest.mark.parametrize("cpu", ["aarch64", "x86_64"])
def test_an_export_compiles_for_macos(tmp_path, cpu):
    source = export(SESSION["swing"](), tmp_path, backend="standalone", robust_horizon=1)
    command = [sys.executable, "-m", "ziglang", "cc", f"--target={cpu}-macos", "-std=c99"]
    command += ["-Wall", "-Wextra", "-Werror", "-fno-sanitize=undefined", "-Iinclude"]
    run(*command, *source.glob("src/*.c"), "test/selftest.c", "-o", "selftest", cwd=source)
    assert mach_o(source / "selftest") == (cpu, "program")


@ZIG
def test_the_library_for_python_links_for_macos_with_its_threads(tmp_path, monkeypatch):
    folder = generate(SESSION["swing"](), backend="standalone").folder
    source = shutil.copytree(folder, tmp_path / "solver")
    monkeypatch.setenv("CC", " ".join([*zig.find_zig()[:2], "--target=aarch64-macos"]))
    monkeypatch.setenv("CFLAGS", "-O0 -Wall -Wextra -Werror")
    monkeypatch.setattr(hosted, "has_avx2", lambda: False)
    made = hosted.build_hosted(source, "swing", [])
    assert mach_o(made) == ("aarch64", "library")
    assert all(name in made.read_bytes() for name in (b"_swing_step", b"_swing_host_start_crew"))


@WINE
@ZIG
@X86
@pytest.mark.long
@pytest.mark.skipif(
    not (WINDOWS / "site/casadi").exists(), reason="no Python in build/windows; .ci/run installs it"
)
def test_a_session_on_windows_equals_one_on_linux(wine, without_acados, tmp_path):
    def named(path):
        return "Z:" + str(path).replace("/", "\\")

    (stand_in := tmp_path / "first/ziglang").mkdir(parents=True)
    (stand_in / "__init__.py").touch()
    source = HERE / "zig_outside_wine.c"
    run("x86_64-w64-mingw32-gcc", "-municode", source, "-o", stand_in / "zig.exe")
    (place := tmp_path / "mes réglages d'été").mkdir()
    environment = wine | {
        "PYTHONPATH": ";".join(map(named, (stand_in.parent, without_acados, WINDOWS / "site"))),
        "WINEPATH": named(WINDOWS / "python/Library/bin"),
        # NumPy needs functions that Wine's own C library lacks.
        "WINEDLLOVERRIDES": wine["WINEDLLOVERRIDES"] + ";ucrtbase=n,b",
        "UNIX_ZIG": zig.find_zig()[0],
        "CFLAGS": "-O0",
    }
    python = WINDOWS / "python/python.exe"
    run("wine", python, named(HERE / "session.py"), cwd=place, env=environment, input="")
    run(sys.executable, HERE / "session.py", cwd=tmp_path)
    theirs, ours = (json.loads((each / "session.json").read_bytes()) for each in (place, tmp_path))

    assert theirs["system"] == ["win32", "standalone", has_avx2()]
    assert [Path(name).suffix for name in theirs["libraries"]] == [".dll"]
    assert theirs["numbers"].keys() == ours["numbers"].keys()
    for name, expected in ours["numbers"].items():
        np.testing.assert_allclose(theirs["numbers"][name], expected, 1e-6, 1e-8, err_msg=name)
    assert theirs["lost"] == ours["lost"] == ["Lost", "TimedOut"]
    assert (place / "run.csv").read_bytes().count(b"\r\r") == 0
    assert not list(place.rglob(".forestep-lock"))
    assert [each.name for each in Path(wine["TMPDIR"]).glob("forestep-*")] == ["forestep-libraries"]
