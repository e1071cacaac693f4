"""The manifest describes the library, so the loader mirrors nothing."""

import dataclasses
import re

import numpy as np
import pytest
from support import pendulum, run

from forestep.gen import Adaptive, generate
from forestep.runtime import InputError, Settings
from forestep.runtime.controller import manifest_of
from forestep.runtime.manifest import Manifest
from forestep.runtime.settings import numbers_for
from forestep.runtime.statuses import STATUSES


@pytest.fixture
def controller():
    return generate(pendulum(), horizon=Adaptive(3, 25), backend="standalone")


def printed(controller, statements, tmp_path):
    """By a C program that is linked with the solver."""
    head = '#include <stdio.h>\n#include "pendulum_solver.h"\nint main(void) {\n'
    (tmp_path / "main.c").write_text(head + "\n".join(statements) + "\n}\n")
    library = controller.folder / manifest_of(controller).library
    (tmp_path / "libpendulum_solver.so").symlink_to(library)
    link = [library, f"-Wl,-rpath,{tmp_path}"]
    run("cc", "-I", controller.folder / "include", "main.c", *link, cwd=tmp_path)
    return run(tmp_path / "a.out").splitlines()


def test_the_layouts_and_choices_are_the_compilers(controller, tmp_path):
    manifest, expected = manifest_of(controller), {}
    assert manifest.records.keys() >= {"result", "settings", "target"}
    for name, record in manifest.records.items():
        expected[f"sizeof(pendulum_{name})"] = record.itemsize
        for member, (kind, offset) in record.fields.items():
            expected[f"offsetof(pendulum_{name}, {member})"] = offset
            expected[f"sizeof((pendulum_{name} *)0)->{member}"] = kind.itemsize
    for name, values in manifest.choices.items():
        for index, value in enumerate(values):
            constant = f"{name.rpartition('_')[2]}_{value}".upper().replace("-", "_")
            expected[f"PENDULUM_{constant}"] = index
    lines = printed(controller, [f'printf("%d\\n", (int)({e}));' for e in expected], tmp_path)
    assert dict(zip(expected, map(int, lines), strict=True)) == expected
    assert set(manifest.records["settings"].names) == set(vars(Settings())) - {"threads"}


def test_c_has_the_advice_for_each_status(controller, tmp_path):
    header = (controller.folder / "include/pendulum_solver.h").read_text()
    listed = re.search(r"(?s)typedef enum \{(.*?)\} pendulum_status", header)[1]
    statuses = re.findall(r"(?m)^    PENDULUM_(\w+)", listed)
    calls = [f"puts(pendulum_status_advice({k}));" for k in range(len(statuses) + 1)]
    *advice, unknown = printed(controller, calls, tmp_path)
    assert advice == [" ".join(STATUSES[name.lower()]).strip() for name in statuses]
    assert "Make that limit soft" in advice[statuses.index("INFEASIBLE")]
    assert unknown == "This is not a status."


def test_a_setting_that_a_solver_lacks_must_keep_its_default(controller):
    manifest = manifest_of(controller)
    fewer = tuple(each for each in manifest.structs["settings"] if each.name != "delay")
    earlier = dataclasses.replace(manifest, structs={"settings": fewer})
    assert "delay" not in numbers_for(earlier, Settings())
    with pytest.raises(InputError, match=r"earlier forestep, which had no delay=1\. Generate"):
        numbers_for(earlier, Settings(delay=1))


def test_a_manifest_is_frozen_and_passes_over_later_keys(controller):
    manifest = manifest_of(controller)
    with pytest.raises(dataclasses.FrozenInstanceError):
        manifest.max_nodes = 1
    again = Manifest.from_json(dataclasses.asdict(manifest) | {"later": 1})
    assert dataclasses.asdict(again) == dataclasses.asdict(manifest)


def test_numpy_scalars_work_at_run_time(controller):
    controller.settings = Settings(tolerance=np.float32(2**-20), max_iterations=np.uint8(50))
    controller.set_horizon(np.int16(7))
    controller.set_robust_horizon(np.int64(0))
    controller.set_limits("speed", max=np.float32(0.5))
    controller.set_parameters({"goal": np.int8(0)}, retarget=np.False_)
    step = controller.step([np.float32(0.25), np.int64(0)])
    assert (step.status, step.horizon, step.plan.x[0, 0]) == ("solved", 7, pytest.approx(0.25))
    assert repr(controller.settings) == repr(Settings(tolerance=2**-20, max_iterations=50))
