"""The footprint on emulated boards, against the host, QEMU's own trace, and real builds."""

import json
import re
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import forestep, needs, run

from forestep.gen import Adaptive, MovingHorizon, Problem, generate
from forestep.gen.compile import toolchain
from forestep.runtime import BuildError, InputError, Settings
from forestep.runtime.controller import manifest_of
from forestep.study import Scenario, simulate
from forestep.study.footprint import boards, calls, measure, report, stack

CORTEX_M = needs("arm-none-eabi-gcc", "qemu-system-arm")
AARCH64 = needs("aarch64-linux-gnu-gcc", "qemu-system-aarch64")
PLANT_FILE = """
from forestep.gen import Problem
from forestep.study import Scenario
problem = p = Problem("lag", sample_time=2.0, time_unit="ms", horizon=2)
x, u = p.state("x", start=1), p.input("u", min=-1, max=1)
p.next(x, x + u - 0.1 * x**3)
p.minimize(x**2 + u**2)
scenario = Scenario(steps=3)
"""
EVENTS = Scenario(
    steps=12,
    changes={3: "high", 6: {"goal": 1.1, "valve": 1.05}},
    previews={"price": np.linspace(1, 2, 30)},
    true={"valve": 1.1},
)


def tank():
    """With a tree, a dead time, an estimator, and parameters of every kind."""
    p = Problem("tank", sample_time=0.5, horizon=Adaptive(2, 12))
    h, u = p.state("h", min=0, max=2, start=1, noise=0.02), p.input("u", min=0, max=2, start=1)
    valve, goal = p.parameter("valve", 1.0, drift=0.01), p.parameter("goal", 1.0)
    p.ode(h, p.uncertain("gain", [0.9, 1.1]) * p.delayed(u, 1) - valve * ca.sqrt(h))
    p.minimize(ca.exp((h - goal) ** 2) + 0.01 * p.parameter("price", 1.0) * u**2)
    p.measure("y", h, noise=0.01)
    p.operating_point("high", {"goal": 1.3})
    return p


@pytest.fixture
def quickly(monkeypatch):
    """Cross-compile without optimisation."""
    build, flags = toolchain.build, {"CMAKE_C_FLAGS_RELEASE": "-O0"}
    monkeypatch.setattr(toolchain, "build", lambda a, b, given: build(a, b, given | flags))


@pytest.fixture
def no_remedies(monkeypatch):
    """Each takes a design."""
    monkeypatch.setattr(measure, "remedies", lambda *_: [])


def lag():
    exec(PLANT_FILE, names := {})
    return names["problem"], names["scenario"]


@CORTEX_M
def test_the_command(tmp_path):
    (tmp_path / "lag.py").write_text(PLANT_FILE)
    flags = ["--target", "cortex-m4", "--mhz", 10, "--out", tmp_path / "lag.json"]
    code, text, _ = forestep("footprint", tmp_path / "lag.py", *flags)
    data = json.loads((tmp_path / "lag.json").read_text())
    counts = data["instructions"]
    assert (code, data["format"], data["differing_samples"]) == (0, 1, [])
    assert list(counts) == ["mean", "worst", "cold", "iteration"]
    assert all(f"{n:,}" in text for n in (data["ram_bytes"], data["flash_bytes"], *counts.values()))
    assert data["share_of_period"]["mean"] == pytest.approx(counts["mean"] / (10e6 * 2e-3))
    assert "Real cycles are more" in text and "3 of the samples overrun" in text
    assert 0.5 * data["stack_bytes"] < data["stack_used_bytes"] <= data["stack_bytes"]
    assert min(data["flash"].values()) > 0 and data["flash"]["Start-up and loop"] < 2000
    assert min(data["ram"].values()) > 0 and sum(data["ram"].values()) == data["ram_bytes"]


@pytest.mark.parametrize(
    "target", [pytest.param("cortex-m7", marks=CORTEX_M), pytest.param("aarch64", marks=AARCH64)]
)
@pytest.mark.usefixtures("quickly", "no_remedies")
def test_a_scenario_with_every_kind_of_event(target):
    options = {"estimator": MovingHorizon(4), "backend": "standalone"}
    data = measure.measure_footprint(tank(), EVENTS, target, noise=True, **options)
    assert report.went_well(data) and data["input_difference"] < 1e-8
    assert 0 < data["stack_used_bytes"] <= data["stack_bytes"]
    controller = generate(tank(), **options)
    iterations = np.maximum(simulate(controller, EVENTS, noise=True).iterations, 1)
    counts = data["instructions"]
    assert (data["sample_instructions"] <= iterations * (counts["iteration"] + 1)).all()
    assert counts["iteration"] < counts["worst"] == max(data["sample_instructions"])


@pytest.mark.parametrize(
    "target", [pytest.param("cortex-m7", marks=CORTEX_M), pytest.param("aarch64", marks=AARCH64)]
)
@pytest.mark.usefixtures("quickly", "no_remedies")
def test_the_count_is_that_of_a_trace_of_every_instruction(target, monkeypatch, tmp_path):
    """The same program once more, without a clock that counts."""

    def replay_and_trace(board, program, *rest):
        counts = calls.replay(board, program, *rest)
        known = run(board.tools.emulator, "-help")
        singly = "-singlestep" if "-singlestep" in known else "-accel tcg,one-insn-per-tb=on"
        options = f"{singly} -d exec,nochain -nic none -display none -semihosting -kernel".split()
        command = [board.tools.emulator, *board.machine, "-D", tmp_path / "trace", *options]
        run(*command, program, cwd=program.parent)
        return counts

    monkeypatch.setattr(calls, "_SPINS", 100)
    monkeypatch.setattr(measure, "_SPARE_STACK", 1000)
    monkeypatch.setattr(measure, "replay", replay_and_trace)
    data = measure.measure_footprint(lag()[0], Scenario(steps=1), target)
    functions = re.findall(r"(?m)^Trace .*\] (\S*)$", (tmp_path / "trace").read_text())
    start = functions.index("lag_step")
    traced = functions.index("main", start) - start
    assert traced > 10_000 and 0 <= data["instructions"]["cold"] - traced < 100


@AARCH64
@pytest.mark.usefixtures("quickly")
def test_a_solver_too_large_for_the_board_gets_its_sizes_and_remedies(monkeypatch):
    """The structs of this target are the host's, so real builds show what a remedy saves."""
    monkeypatch.setitem(
        boards.BOARDS, "aarch64", replace(boards.BOARDS["aarch64"], ram_bytes=65536)
    )
    options = {"estimator": MovingHorizon(4), "backend": "standalone"}
    data = measure.measure_footprint(tank(), Scenario(steps=1), "aarch64", 100.0, **options)
    assert data["flash_bytes"] > 0 and data["stack_bytes"] > 0
    assert data["instructions"]["mean"] is None and not report.went_well(data)
    text = report.describe_footprint(data)
    assert "only 65,536 bytes of RAM" in text and "--robust-horizon 0" in text

    def needed(**changed):
        return manifest_of(generate(tank(), **options | changed)).memory_bytes

    assert 0 < data["ram_bytes"] - data["stack_bytes"] - needed() < 1000
    saved = {r["option"]: data["ram_bytes"] - r["ram_bytes"] for r in data["remedies"]}
    assert len(saved) == 6 and saved["--horizon 12"] > 0
    for option, changed in {
        "horizon=Adaptive(2, 6)": {"horizon": Adaptive(2, 6)},
        "--estimator kalman": {"estimator": None},
        "--precision single": {"precision": "single"},
        "--without retargeting": {"without": ["retargeting"]},
    }.items():
        assert saved[option] == pytest.approx(needed() - needed(**changed), abs=128)  # alignment


@CORTEX_M
@pytest.mark.usefixtures("quickly", "no_remedies")
def test_another_input_than_the_hosts_is_reported(monkeypatch):
    def record_wrongly(*arguments):
        host, recorded = calls.record(*arguments)
        host.u[1] = host.u[1] + 1e-4
        return host, recorded

    monkeypatch.setattr(measure, "record", record_wrongly)
    data = measure.measure_footprint(*lag(), "cortex-m7", settings=Settings(deadline=1e-12))
    assert "deadline is left out" in data["notes"][0]
    assert data["differing_samples"] == [1] and not report.went_well(data)
    assert "differ at samples 1:" in report.describe_footprint(data)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"target": "cortex-m3"}, "Did you mean 'cortex-m"),
        ({"mhz": 0.0}, "--mhz must be a finite number above zero"),
        ({"mhz": np.nan}, "--mhz must be a finite number above zero"),
        ({"backend": "hpipm"}, "give standalone"),
    ],
)
def test_wrong_input_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        measure.measure_footprint(*lag(), **{"target": "cortex-m4"} | given)


@pytest.mark.parametrize(
    ("target", "packages"),
    [
        ("cortex-m4", "gcc-arm-none-eabi .*qemu-system-arm picolibc-arm-none-eabi"),
        ("aarch64", "gcc-aarch64-linux-gnu .*qemu-system-arm libc6-dev-arm64-cross"),
    ],
)
def test_missing_tools_are_named_by_package(target, packages, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BuildError, match=f"apt install {packages}$"):
        measure.measure_footprint(*lag(), target)


@CORTEX_M
def test_a_compiler_without_its_c_library_is_noticed():
    tools = replace(boards.BOARDS["cortex-m4"].tools, library="absent.specs")
    with pytest.raises(BuildError, match=r"apt install picolibc-arm-none-eabi$"):
        tools.check()


def graph_of(source, folder, compiler="arm-none-eabi-gcc", flags="-O0"):
    (folder / "a.c").write_text(source)
    run(compiler, *flags.split(), "-fcallgraph-info=su", "-c", "a.c", cwd=folder)
    return stack.read_call_graph([(folder / "a.ci").read_text()])


@CORTEX_M
@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("int g(int); int f(int n) { return g(n); } int g(int n) { return f(n); }", "recurs"),
        ("int f(int n) { volatile char a[n]; return a[0]; }", "frame of f varies"),
    ],
)
def test_a_stack_without_a_bound_is_refused(source, words, tmp_path):
    with pytest.raises(BuildError, match=words):
        graph_of(source, tmp_path)


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        pytest.param("cortex-m7", "-O2 -mcpu=cortex-m7 -mfloat-abi=hard", marks=CORTEX_M),
        pytest.param("aarch64", "-O2", marks=AARCH64),
    ],
)
def test_machine_code_gives_the_stack_that_the_compiler_states(target, flags, tmp_path):
    source = """
    #define APART __attribute__((noipa))
    APART double leaf(double x) { volatile double a[40]; a[1] = x; return a[1]; }
    APART double keeps(double x, double y, int *n) { return leaf(x) * leaf(y) + x * y + *n; }
    typedef struct { int n[6]; } split;
    APART double takes(int k, split s) { return keeps(k, 1, s.n) + k; }
    APART double top(double x) { int n[100] = {1}; return takes(1, (split){0}) + keeps(x, x, n); }
    APART void *memset(void *to, int value, __SIZE_TYPE__ bytes) { return to; }
    """
    tools = boards.BOARDS[target].tools
    graph = graph_of(source, tmp_path, f"{tools.prefix}gcc", flags)
    tools.run("gcc", "-nostdlib", "-static", "-e", "top", tmp_path / "a.o", "-o", tmp_path / "a")
    code = tools.run("objdump", "-d", "--no-show-raw-insn", tmp_path / "a")
    machine = stack.MachineCode(code, tools.run("nm", tmp_path / "a"))
    assert machine.depth("top") == stack.deepest(graph, machine) > 720
    assert (machine.spilled("takes") > 0) == (target != "aarch64")
