"""Exported FMUs, in FMPy."""

import ctypes
import functools
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from connected import CASES, ODD_UNIT, WAVE, assert_same, closed_loop
from support import QUICKEST_CC, forestep, needs, run

from forestep.bridges.fmu.archive import export_fmu
from forestep.cli import main
from forestep.gen import MovingHorizon, Problem, Shrinking, generate
from forestep.runtime import Settings
from forestep.runtime.statuses import STATUSES
from forestep.study import simulate

fmpy = pytest.importorskip("fmpy")
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.fmi2 import (  # noqa: E402
    FMU2Slave,
    fmi2CallbackFunctions,
    fmi2CallbackLoggerTYPE,
)
from fmpy.validation import validate_fmu  # noqa: E402

pytestmark = pytest.mark.outside
OK, WARNING = 0, 1


class FMU2Unit(FMU2Slave):
    """An instance whose variables go by name, and which keeps its log. FMPy takes the version
    from the name of the class."""

    def __init__(self, folder, start=0.0, running=True, **values):
        self.about, self.log, self.time = fmpy.read_model_description(folder), [], start
        super().__init__(
            guid=self.about.guid,
            unzipDirectory=str(folder),
            modelIdentifier=self.about.coSimulation.modelIdentifier,
            instanceName="unit",
        )
        self.variables = {each.name: each for each in self.about.modelVariables}
        self.period = float(self.about.defaultExperiment.stepSize)
        self.measured, self.inputs = (
            [each.name for each in self.about.modelVariables if each.description.startswith(words)]
            for words in (("State of", "Measurement"), "Input of")
        )
        callbacks = fmi2CallbackFunctions()
        callbacks.logger = fmi2CallbackLoggerTYPE(lambda *said: self.log.append(said[4].decode()))
        self.instantiate(callbacks=callbacks)
        self.setupExperiment(startTime=start)
        self.set(values, values.values())
        self.enterInitializationMode()
        if running:
            self.exitInitializationMode()

    def named(self, base):
        return [name for name in self.variables if name.partition("[")[0] == base]

    def set(self, names, values):
        self.setReal([self.variables[name].valueReference for name in names], list(values))

    def get(self, *names):
        read = self.getReal if self.variables[names[0]].type == "Real" else self.getInteger
        return read([self.variables[name].valueReference for name in names])

    def advance(self, step=None):
        step = self.period if step is None else step
        status = self.fmi2DoStep(self.component, self.time, step, 1)
        self.time += step
        return status

    def sample(self, measured):
        """In the standard's order."""
        self.set(self.measured, measured)
        self.advance()
        return self.get(*self.inputs)

    def follow(self, scenario, k):
        for name, value in scenario.changes.get(k, {}).items():
            self.set(self.named(name), np.ravel(value))
        for name, series in scenario.previews.items():
            names = self.named(f"preview_.{name}")
            self.set(names, np.ravel(series[k:])[: len(names)])


def unpacked(problem, path, **options):
    return Path(fmpy.extract(export_fmu(problem, path, **options), path.with_suffix("")))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """By name: a case, its unpacked FMU, and `simulate`'s run."""

    @functools.cache
    def build(name):
        case, path = CASES[name](), tmp_path_factory.mktemp(name) / "unit.fmu"
        options = {"start": case.scenario.start, "previews": case.scenario.previews}
        expected = simulate(case.controller(), case.scenario)
        assert not expected.failures
        return case, unpacked(case.problem, path, **options), expected

    return build


def loop_in(unit, case):
    def control(k, measured):
        unit.follow(case.scenario, k)
        return unit.sample(measured)

    return closed_loop(case, control)


@pytest.mark.parametrize("name", CASES)
def test_valid_and_the_loop_is_simulates(built, name):
    case, folder, expected = built(name)
    assert validate_fmu(str(folder.with_suffix(".fmu"))) == []
    unit = FMU2Unit(folder)
    assert_same(loop_in(unit, case), expected.u)
    assert unit.get("horizon") == expected.horizon[-1:] and unit.log == []


@pytest.mark.parametrize("name", CASES)
def test_any_order_of_calls_gives_the_same_loop(built, name):
    """Trial values, early reads, uneven steps, and going back, at a late start."""
    case, folder, expected = built(name)
    random, unit = np.random.default_rng(3), FMU2Unit(folder, start=1e5 + 0.1)

    def control(k, measured):
        for _ in range(random.integers(3)):
            unit.set(unit.measured, measured + random.normal(0, 0.1, len(measured)))
            unit.get(*unit.inputs)
        if random.random() < 0.4:
            state, time = unit.getFMUstate(), unit.time
            unit.sample(measured * 1.1), unit.sample(measured * 0.9)
            unit.setFMUstate(state), unit.freeFMUstate(state)
            unit.time = time
        unit.set(unit.measured, measured)
        if random.random() < 0.5:
            unit.get(*unit.inputs)
        unit.follow(case.scenario, k)
        seen = [unit.get(*unit.inputs)] if random.random() < 0.5 else []
        for share in random.dirichlet(np.ones(random.integers(1, 4))):
            assert unit.advance(share * unit.period) == OK
            seen.append(unit.get(*unit.inputs))
            unit.set(unit.measured, measured + 0.05)  # between samples, this is not read
        assert seen == seen[:1] * len(seen)
        return seen[0]

    assert_same(closed_loop(case, control), expected.u)


def test_fmpys_own_simulation(built):
    """It steps at a tenth of a sample here, and records after each step."""
    _, folder, expected = built("tank")
    levels = np.repeat(np.ravel(expected.x)[:10], 2)
    times = 0.1 * np.repeat(np.arange(11), 2)[1:-1]
    signal = np.array(list(zip(times, levels, strict=True)), [("time", float), ("level", float)])
    path = str(folder.with_suffix(".fmu"))
    result = fmpy.simulate_fmu(path, stop_time=1.0, output_interval=0.01, input=signal)
    assert_same(result["inflow"], np.r_[expected.u[0], np.repeat(expected.u[:10], 10)])
    assert not result["status"].any()
    low = fmpy.simulate_fmu(path, start_values={"setpoint": 0.5})
    assert low["time"][-1] == pytest.approx(10) and low["inflow"][0] == pytest.approx(0.05)


def test_names_units_and_starts(built):
    unit = FMU2Unit(built("mixer")[1])
    listed = {name: (v.causality, v.variability, v.unit) for name, v in unit.variables.items()}
    assert listed["time[1]"] == ("input", "continuous", ODD_UNIT)
    assert listed["status[0]"] == ("output", "discrete", "a b")
    assert listed["use_sim_time[0,1]"] == ("parameter", "tunable", None)
    assert listed["preview_.preview[5,1]"] == ("input", "continuous", "<")
    assert listed["time_"] == ("independent", "continuous", ODD_UNIT)
    assert unit.variables["status_"].description.startswith("0 solved, 1 path_followed")
    for each in (unit, FMU2Unit(built("pipe")[1])):
        starts = {name: float(v.start) for name, v in each.variables.items() if v.start}
        assert each.get(*starts) == list(starts.values())
    assert starts == {"probe[0]": 0.2, "probe[1]": 1.4, "loss": 0, "goal": 1, "sample_time": 0.5}


def test_a_preview_that_is_not_set_follows_the_stage_before(built):
    case, folder, _ = built("mixer")
    unit, controller = FMU2Unit(folder), case.controller()
    names = np.reshape(unit.named("preview_.preview"), (-1, 2))
    for given, values, table in (
        (unit.named("preview"), WAVE[3], WAVE[3]),
        (names[2], WAVE[9], WAVE[[3, 3, 9]]),
        (names[2], [np.nan, 0.4], [WAVE[3], WAVE[3], [WAVE[3, 0], 0.4]]),
    ):
        unit.set(given, values)
        controller.set_parameters({"preview": table})
        assert_same(unit.sample([0.3, 0.1]), controller.step([0.3, 0.1]).u)


def test_estimates_gaps_and_a_new_estimate(built):
    case, folder, _ = built("pipe")
    unit, controller = FMU2Unit(folder), case.controller()
    for k, y in enumerate([[0.1, 1.2], [np.nan, 1.1], [np.nan] * 2, [np.inf, 1], [0.2, 1.4]] * 2):
        if k in (4, 7):  # the second must leave the estimate of the first alone
            change = {"loss": 0.5} if k == 4 else {"goal": 0.7}
            unit.set(change, change.values()), controller.set_parameters(change)
        estimate = controller.observe(y)
        assert_same(unit.sample(y), controller.step().u)
        assert_same(
            unit.get("estimate.temperature", "estimate.loss"), [*estimate.x, *estimate.parameters]
        )
        number = unit.get("estimate_status")[0]
        assert f"{number} {estimate.status}" in unit.variables["estimate_status"].description


def test_a_failed_sample_gives_the_safe_input_and_the_run_goes_on(built):
    case, folder, _ = built("tank")
    unit, controller, statuses = FMU2Unit(folder), case.controller(), []
    for level in (1.0, 9.0, 9.0, -1.0, np.nan, 1.2):
        unit.set(["level"], [level])
        outcome = unit.advance()
        statuses.append(list(STATUSES)[unit.get("status")[0]])
        if np.isnan(level):
            controller.skip()
        else:
            u = controller.step([level]).u
        assert_same(unit.get("inflow"), u)
        assert outcome == (OK if statuses[-1] == "solved" else WARNING)
    assert statuses == [
        "solved",
        "infeasible",
        "infeasible",
        "model_nan",
        "invalid_state",
        "solved",
    ]
    assert len(unit.log) == 3 and "time 0.1, the status is infeasible" in unit.log[0]


def test_a_step_over_several_samples_skips_them(built):
    case, folder, _ = built("pipe")
    unit, controller = FMU2Unit(folder), case.controller()
    for k in range(4):
        unit.set(unit.measured, y := case.read([0.1 * k]))
        assert unit.advance(3 * unit.period) == (WARNING if k else OK)
        controller.observe(y)
        assert_same(unit.get("heat"), controller.step().u)
        for _ in range(2):
            controller.observe(None), controller.skip()
    assert len(unit.log) == 1 and "steps of at most 0.5" in unit.log[0]


def test_a_clock_in_seconds(built):
    case, folder, expected = built("pipe")
    unit = FMU2Unit(folder, sample_time=30.0)
    unit.period = 30.0
    assert_same(loop_in(unit, case), expected.u)


def test_the_first_input_is_known_during_initialisation(built):
    _, folder, expected = built("tank")
    unit = FMU2Unit(folder, running=False)
    assert_same(unit.get("inflow"), expected.u[0])
    unit.set(["level"], [2.9])
    assert_same(unit.get("inflow"), [0.05])


@pytest.mark.parametrize("name", ["tank", "pipe"])
def test_instances_are_independent_and_a_state_moves_between_them(built, name):
    case, folder, expected = built(name)
    units = [FMU2Unit(folder), FMU2Unit(folder)]

    def control(k, measured):
        units[0].follow(case.scenario, k)
        units[1].sample(measured + 0.3)
        if k % 3 == 2:
            units[0].set(units[0].measured, measured + 0.1), units[0].get("status")
            state = units[1].deSerializeFMUstate(units[0].serializeFMUstate(units[0].getFMUstate()))
            units[1].setFMUstate(state)
            units[1].time = units[0].time
            units.pop(0).freeInstance()
            units.append(FMU2Unit(folder))
        return units[0].sample(measured)

    assert_same(closed_loop(case, control), expected.u)
    unit = units[0]
    unit.terminate(), unit.reset(), unit.enterInitializationMode(), unit.exitInitializationMode()
    unit.time = 0.0
    assert_same(loop_in(unit, case), expected.u)


def test_a_state_moves_to_another_process(built, tmp_path):
    _, folder, _ = built("tank")
    unit = FMU2Unit(folder)
    unit.sample([1.0]), unit.sample([1.1])
    (tmp_path / "state").write_bytes(unit.serializeFMUstate(unit.getFMUstate()))
    program = f"""
import fmpy
unit = fmpy.instantiate_fmu({str(folder)!r}, fmpy.read_model_description({str(folder)!r}))
unit.setFMUstate(unit.deSerializeFMUstate(open("state", "rb").read()))
unit.setReal([0], [1.8]), unit.doStep(0.2, 0.1)
print(*unit.getReal([{unit.variables["inflow"].valueReference}]))"""
    assert [float(run(sys.executable, "-c", program, cwd=tmp_path))] == unit.sample([1.8])


def test_wrong_calls_are_refused_and_change_nothing(built):
    case, folder, expected = built("tank")
    unit, other = FMU2Unit(folder), FMU2Unit(built("pipe")[1])
    saved = unit.serializeFMUstate(unit.getFMUstate())
    for words, call in (
        ("must be finite", lambda: unit.set(["level", "setpoint"], [2.0, np.nan])),
        ("is fixed", lambda: unit.set(["sample_time"], [1.0])),
        ("value reference", lambda: unit.set(["inflow"], [1.0])),
        ("value reference", lambda: unit.getReal([2**32 - 1])),
        ("value reference", lambda: unit.getInteger([2])),
        ("value reference", lambda: unit.setBoolean([0], [True])),
        ("does not lead on", lambda: unit.doStep(-1.0, 0.1)),
        ("does not lead on", lambda: unit.doStep(0.0, np.nan)),
        ("too many samples", lambda: unit.doStep(0.0, np.inf)),
        ("order of calls", unit.enterInitializationMode),
        ("null pointer", lambda: unit.setFMUstate(None)),
        ("another FMU", lambda: unit.setFMUstate(other.getFMUstate())),
        ("damaged", lambda: unit.deSerializeFMUstate(saved[:-1])),
        ("damaged", lambda: unit.deSerializeFMUstate(saved[:-1] + b"x")),
        ("does not offer", lambda: unit.getDirectionalDerivative([3], [0], [1.0])),
    ):
        with pytest.raises(FMICallException):
            call()
        assert words in unit.log.pop()
    assert unit.get("level") == [1.0] and unit.advance(0.0) == OK
    assert_same(loop_in(unit, case), expected.u)
    callbacks = ctypes.byref(unit.callbacks)
    assert not unit.dll.fmi2Instantiate(b"a", 1, other.about.guid.encode(), None, callbacks, 0, 0)
    assert "another export" in unit.log.pop()


@pytest.mark.parametrize("name", ["pipe", "mixer"])
def test_the_sources_build_with_the_standards_own_headers(built, name, tmp_path):
    """Which also compares our declarations with those."""
    case, folder, expected = built(name)
    copy = Path(shutil.copytree(folder, tmp_path / "copy"))
    (binary,) = copy.glob("binaries/*/*")
    binary.unlink()
    units = fmpy.read_model_description(copy).buildConfigurations[0].sourceFileSets[0].sourceFiles
    headers = Path(fmpy.__file__).with_name("c-code")
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", f"-I{headers}", "-fPIC", "-shared"]
    run(QUICKEST_CC, *flags, *units, "-lm", "-o", binary, cwd=copy / "sources")
    assert_same(loop_in(FMU2Unit(copy), case), expected.u, 1e-7)
    run(
        "cc",
        "-std=c99",
        "-O2",
        "-Wall",
        "-Wextra",
        "-Wpedantic",
        "-Werror",
        "-c",
        "fmu.c",
        cwd=copy / "sources",
    )


@pytest.mark.parametrize("target", ["x86_64-windows-gnu", "aarch64-macos"])
def test_the_interface_compiles_for_other_systems(built, target, tmp_path):
    zig = Path(pytest.importorskip("ziglang").__file__).with_name("zig")
    flags = [f"--target={target}", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c"]
    run(zig, "cc", *flags, "fmu.c", "-o", tmp_path / "fmu.o", cwd=built("pipe")[1] / "sources")
    assert b"fmi2DoStep" in (tmp_path / "fmu.o").read_bytes()


@needs("ldd")
def test_the_binary_needs_only_the_c_library(built):
    (binary,) = built("tank")[1].glob("binaries/*/*")
    needed = subprocess.run(["ldd", binary], capture_output=True, text=True).stdout.split()
    system = ("libc.", "libm.", "libmvec.", "libpthread.")
    assert [name for name in needed if name[:3] == "lib" and not name.startswith(system)] == []


def test_single_precision_with_a_moving_horizon(tmp_path):
    case, options = CASES["pipe"](), {"precision": "single", "estimator": MovingHorizon(4)}
    unit = FMU2Unit(unpacked(case.problem, tmp_path / "single.fmu", **options))
    with pytest.raises(FMICallException):
        unit.set(["goal"], [1e39])
    inputs = loop_in(unit, case)
    assert np.array_equal(inputs, inputs.astype(np.float32))
    assert_same(inputs, simulate(case.controller(**options), case.scenario).u, 1e-5)


def test_a_batch_without_parameters_or_units(tmp_path):
    p = Problem("batch", sample_time=1.0, horizon=Shrinking(4))
    product, feed = p.state("product", start=0), p.input("feed")
    p.next(product, product + feed)
    p.minimize(feed**2)
    p.final_constraint(product >= 2)
    with pytest.warns(UserWarning, match="no deadline"):
        unit = FMU2Unit(unpacked(p, tmp_path / "batch.fmu", settings=Settings(deadline=1e-9)))
    assert validate_fmu(str(tmp_path / "batch.fmu")) == []
    seen = [(*unit.sample([x]), *unit.get("horizon")) for x in (0, 0.5, np.nan, 1.25)]
    assert_same(seen, [(0.5, 4), (0.5, 3), (0.5, 0), (0.75, 1)], 1e-6)


def test_a_sensor_with_a_parameters_name(tmp_path):
    case = CASES["pipe"]()
    case.problem.measure("loss", case.problem._statement.variables["parameter"][0].symbol, noise=1)
    unit = FMU2Unit(unpacked(case.problem, tmp_path / "twice.fmu"))
    assert validate_fmu(str(tmp_path / "twice.fmu")) == []
    assert [unit.variables[name].causality for name in ("loss", "loss_")] == ["input", "parameter"]
    controller = generate(case.problem, backend="standalone")
    controller.observe([0.1, 1.2, 0.3])
    assert_same(unit.sample([0.1, 1.2, 0.3]), controller.step().u)


def test_the_command(tmp_path, capfd):
    plant, path = tmp_path / "plant.py", tmp_path / "pipe.fmu"
    plant.write_text(
        f"import sys\nsys.path.append({str(Path(__file__).parents[1])!r})\nimport connected\n"
        "case = connected.pipe()\nproblem, scenario = case.problem, case.scenario"
    )
    code, text, _ = forestep("export", plant, "--fmu", path, "--previews", "goal")
    assert code == 0 and "every 0.5 min" in text and "sample_time to 30." in text
    first = path.read_bytes()
    assert b'"preview.goal[8]"' in zipfile.ZipFile(path).read("modelDescription.xml")
    assert main(["export", str(plant), "--fmu", str(path), "--previews", "goal", "--json"]) == 0
    assert path.read_bytes() == first and '"fmu"' in capfd.readouterr().out

    path.write_bytes(first + b"edited")
    fresh = str(tmp_path / "new.fmu")
    for words, flags in (
        ("is in the way", ["--fmu", str(path)]),
        ("must end in .fmu", ["--fmu", str(plant)]),
        ("a folder that exists", ["--fmu", str(tmp_path / "no" / "such.fmu")]),
        ("give standalone", ["--fmu", fresh, "--backend", "acados"]),
        ("Did you mean 'goal'", ["--fmu", fresh, "--previews", "gaol"]),
        ("is estimated", ["--fmu", fresh, "--previews", "loss"]),
        ("belongs to --fmu", ["--out", fresh, "--previews", "goal"]),
        ("not allowed with", ["--fmu", fresh, "--out", fresh]),
        ("--out --fmu is required", []),
    ):
        assert main(["export", str(plant), *flags]) == 2
        assert words in capfd.readouterr().err
    assert path.read_bytes().endswith(b"edited") and not Path(fresh).exists()
