"""An export as a part of someone's firmware: by CMake, or by compiling every file."""

import configparser
import json
import os
import re

import pytest
from support import (
    CMAKE,
    CTEST,
    ROOT,
    UNOPTIMISED,
    build_with_cmake,
    needs,
    pendulum,
    run,
)

from forestep.gen import MovingHorizon, Problem, export

CORTEX_M = needs("arm-none-eabi-gcc", "qemu-system-arm")
M4 = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard --specs=picolibc.specs"


@pytest.fixture(scope="module")
def gauged(tmp_path_factory):
    """With an estimator, whose unit includes some of the same files as the controller's."""
    p = Problem("gauged", sample_time=1.0, horizon=3, estimator=MovingHorizon(2))
    level, inflow = p.state("level", start=1, noise=0.01), p.input("inflow", min=0, max=1)
    p.next(level, level + inflow - 0.2 * level**2)
    p.minimize((level - 1.5) ** 2 + inflow**2)
    p.measure("gauge", level, noise=0.01)
    return export(p, tmp_path_factory.mktemp("gauged"), backend="standalone")


def listed(folder):
    """The sections of sources.txt."""
    parser = configparser.ConfigParser(allow_no_value=True, delimiters="\0")
    parser.optionxform = str
    parser.read(folder / "sources.txt")
    return {name: list(parser[name]) for name in parser.sections()}


def compile_by_the_list(folder, program, *compiler):
    """Every .c file under src/, as an IDE would, with the self-test."""
    parts = listed(folder)
    found = sorted(path.relative_to(folder).as_posix() for path in folder.glob("src/**/*.c"))
    assert parts["sources"] == found
    options = [f"-I{each}" for each in parts["include paths"]]
    options += [f"-D{each}" for each in parts["definitions"]] + parts["flags"]
    run(
        *compiler,
        *options,
        *found,
        "test/selftest.c",
        *parts["libraries"],
        "-o",
        program,
        cwd=folder,
    )


def test_every_c_file_compiles_by_the_plain_list(gauged, tmp_path):
    strict = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
    compile_by_the_list(gauged, tmp_path / "test", UNOPTIMISED["CC"], *strict)
    assert run(tmp_path / "test").endswith("passed\n")
    platformio = json.loads((gauged / "library.json").read_text())["build"]
    assert platformio["flags"] == listed(gauged)["flags"]
    assert [platformio["includeDir"]] == listed(gauged)["include paths"]


def test_the_list_also_serves_a_back_end_with_libraries(tmp_path):
    folder = export(pendulum(horizon=4), tmp_path / "export", backend="acados")
    compile_by_the_list(folder, tmp_path / "test", UNOPTIMISED["CC"])
    libraries = {"LD_LIBRARY_PATH": str(folder / "third_party/lib")}
    assert run(tmp_path / "test", cwd=folder, env=libraries).endswith("passed\n")


@CORTEX_M
def test_the_self_test_on_a_cortex_m4(gauged, tmp_path):
    options = ["-DCMAKE_TOOLCHAIN_FILE=cmake/cortex-m4.cmake", "-DCMAKE_C_FLAGS_RELEASE=-O0"]
    assert "warning" not in build_with_cmake(gauged, tmp_path, *options).lower()
    output = run(CTEST, "--test-dir", tmp_path, "--verbose")
    assert "mps2-an386" in output and "40 steps, 0 with another status or horizon" in output
    attributes = run("arm-none-eabi-readelf", "-A", tmp_path / "selftest")
    assert "VFPv4-D16" in attributes and "SP only" in attributes


@CORTEX_M
def test_two_exports_in_a_firmware_project_disturb_nothing(gauged, tmp_path):
    """The project names a cross compiler and no system, as many do."""
    other = export(pendulum(horizon=4), tmp_path / "other", backend="standalone")
    options = [f"-DFIRST={gauged}", f"-DSECOND={other}", "-DCMAKE_C_COMPILER=arm-none-eabi-gcc"]
    options += [f"-DCMAKE_C_FLAGS={M4}", "-DCMAKE_TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY"]
    options += ["-DCMAKE_C_FLAGS_RELEASE=-O0", "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON"]
    binary = tmp_path / "binary"
    build_with_cmake(
        ROOT / "tests/gen/firmware", binary, *options, env={"PATH": os.environ["PATH"]}
    )
    board = ["qemu-system-arm", "-M", "mps2-an386", "-nic", "none", "-display", "none"]
    assert run(*board, "-semihosting", "-kernel", binary / "example").endswith("solved solved\n")

    commands = json.loads((binary / "compile_commands.json").read_text())
    (own,) = (each["command"] for each in commands if each["file"].endswith("main.c"))
    flags = re.findall(r" (-[^Ioc]\S*)", own)
    assert flags == [*M4.split(), "-ffast-math"]
    assert re.search(r"(?m)^CMAKE_BUILD_TYPE:STRING=$", (binary / "CMakeCache.txt").read_text())
    assert not (binary / "CTestTestfile.cmake").exists()
    run(CMAKE, "--install", binary, "--prefix", tmp_path / "prefix")
    assert [path.name for path in (tmp_path / "prefix").rglob("*")] == ["bin", "example"]
