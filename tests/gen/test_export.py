"""Exported projects: alone, with gcc and clang, under emulation, and two in one program."""

import functools
import os
import platform
import re

import pytest
from support import (
    BACKENDS,
    CMAKE,
    CTEST,
    ROOT,
    UNOPTIMISED,
    build_with_cmake,
    compiled_with,
    needs,
    pendulum,
    run,
)

from forestep.gen import export
from forestep.plants import cooled_cstr, economou_cstr
from forestep.runtime import InputError

pytestmark = pytest.mark.optimised
PLANTS = {"economou_cstr": economou_cstr.problem, "cooled_cstr": cooled_cstr.problem}
NO_PYTHON = {"PATH": "/usr/bin:/bin"}
HOST_FLAGS = os.environ | {"CFLAGS": "-march=native", "LDFLAGS": "-march=native"}
ARM_LIBRARIES = next(ROOT.glob("build/aarch64/**/acados/install"), None)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """Each export, moved away from where it was written."""
    root = tmp_path_factory.mktemp("exports")

    def get(plant, backend):
        if not (folder := root / f"{plant} {backend}").exists():
            with compiled_with():  # for the solver that makes the recording
                export(PLANTS[plant], root / "fresh", backend=backend).rename(folder)
        return folder

    return get


def self_test(source, binary, *options, env=NO_PYTHON):
    assert "warning" not in build_with_cmake(source, binary, *options, env=env).lower()
    output = run(CTEST, "--test-dir", binary, "--verbose", env=env)
    assert "40 steps, 0 with another status or horizon" in output
    return output


@pytest.fixture(scope="module")
def tested(exported, tmp_path_factory):
    """A folder in which Economou's export was built and tested, and what the tests printed."""

    @functools.cache
    def get(backend, compiler):
        binary, option = tmp_path_factory.mktemp("binary"), f"-DCMAKE_C_COMPILER={compiler}"
        return binary, self_test(exported("economou_cstr", backend), binary, option)

    return get


@pytest.mark.parametrize("compiler", ["gcc", pytest.param("clang", marks=needs("clang"))])
@pytest.mark.parametrize("backend", BACKENDS)
def test_it_builds_alone_and_leaks_no_name(exported, tested, backend, compiler):
    folder, (binary, output) = exported("economou_cstr", backend), tested(backend, compiler)
    assert "time per step: mean" in output
    symbols = re.findall(
        r"(?m)^\w+ \w (\S+)", run("nm", "-g", "--defined-only", *binary.glob("*.a"))
    )
    assert symbols and all(name.startswith("economou_cstr_") for name in symbols)
    public = "\n".join(symbols) + (folder / "include/economou_cstr_solver.h").read_text()
    assert not re.search("acados|hpipm|casadi|blasfeo", public, re.IGNORECASE)


@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
@pytest.mark.skipif(
    not ARM_LIBRARIES, reason="no aarch64 libraries in build/aarch64; .ci/run fetches them"
)
@pytest.mark.parametrize("plant", PLANTS)
def test_hpipm_on_aarch64(exported, tmp_path, plant):
    options = [
        "-DCMAKE_TOOLCHAIN_FILE=cmake/aarch64-linux.cmake",
        f"-DFORESTEP_LIBRARIES={ARM_LIBRARIES}",
    ]
    self_test(exported(plant, "hpipm"), tmp_path, *options, env=HOST_FLAGS)


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize(
    ("plant", "ram", "stack"), [("economou_cstr", 82_000, 2048), ("cooled_cstr", 330_000, 4096)]
)
def test_standalone_on_a_cortex_m7(exported, tmp_path, plant, ram, stack):
    limits = [
        f"-DFORESTEP_RAM_SIZE={ram}",
        "-DFORESTEP_FLASH_SIZE=128000",
        f"-DFORESTEP_STACK_SIZE={stack}",
    ]
    toolchain = "-DCMAKE_TOOLCHAIN_FILE=cmake/cortex-m7.cmake"
    output = self_test(exported(plant, "standalone"), tmp_path, toolchain, *limits, env=HOST_FLAGS)
    assert int(re.search(r"stack: (\d+) bytes", output)[1]) <= stack
    assert not re.search(
        r"malloc|calloc|sbrk|\bfree\b", run("arm-none-eabi-nm", tmp_path / "selftest")
    )


@needs("qemu-x86_64")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the host is not x86-64")
def test_a_cpu_without_avx2_gets_a_message_or_the_scalar_path(exported, tested, tmp_path):
    old_cpu = ["qemu-x86_64", "-cpu", "Nehalem"]
    bundled = tested("hpipm", "gcc")[0] / "selftest"
    with pytest.raises(AssertionError, match=r"needs a CPU with AVX2.*standalone"):
        run(*old_cpu, bundled)
    build_with_cmake(
        exported("economou_cstr", "standalone"), tmp_path / "plain", "-DFORESTEP_CPU=generic"
    )
    assert run(*old_cpu, tmp_path / "plain/selftest").endswith("passed\n")


@needs("c++")
@pytest.mark.usefixtures("unoptimised")
def test_two_exports_and_two_threads_in_one_cpp_program(exported, tmp_path):
    build_with_cmake(exported("cooled_cstr", "hpipm"), tmp_path / "cooled")
    run(CMAKE, "--install", tmp_path / "cooled", "--prefix", tmp_path / "prefix")
    options = [
        f"-DCMAKE_PREFIX_PATH={tmp_path / 'prefix'}",
        f"-DECONOMOU={exported('economou_cstr', 'standalone')}",
    ]
    build_with_cmake(ROOT / "tests/gen/two_exports", tmp_path / "both", *options)
    assert run(tmp_path / "both/both") == "same\n"


@pytest.mark.usefixtures("unoptimised")
def test_exports_are_reproducible_keep_text_as_text_and_spare_edits(tmp_path):
    problem = pendulum(unit="*/ °C | $x$ ??/\n#error", horizon=6)
    first, second = (export(problem, tmp_path / name, backend="acados") for name in ("a", "b"))
    assert run("diff", "-r", first, second) == ""
    assert not any(str(ROOT) in path.read_text(errors="ignore") for path in first.rglob("*.[ch]"))
    self_test(first, tmp_path / "binary", env=NO_PYTHON | UNOPTIMISED)
    assert "\\| \\$x\\$" in (first / "README.md").read_text(encoding="utf-8")
    (second / "example/main.c").write_text("mine")
    with pytest.raises(InputError, match=r"main.c is in the way"):
        export(problem, second, backend="standalone")
    assert (second / "example/main.c").read_text() == "mine"
