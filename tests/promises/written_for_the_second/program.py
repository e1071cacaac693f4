"""A program as a user of the second release wrote it. Never adapt it to a later one.

It prints what the solver of a plant answers: that in the folder named, or else a generated one.
"""

import copy
import json
import pickle
import sys

import numpy as np

from forestep.runtime import Controller, InputError, Settings

plant, folder = sys.argv[1], sys.argv[2:]
answers = {}


def open_solver(**options):
    if folder:
        return Controller.load(folder[0])
    from forestep.gen import generate

    return generate(__import__(plant).problem, backend="standalone", **options)


def note(name, step):
    assert step.status in ("solved", "path_followed"), step.message
    answers[name] = [*step.u, step.horizon, step.plan.time[-1]]


def kiln():
    controller = open_solver()
    assert controller.measurements == ["probe", "pyrometer"]
    controller.settings = Settings(solver="interior", threads=1)
    controller.set_estimate({"gas": 0.6}, spread={"gas": 0.03})
    estimate = controller.observe({"probe": 0.62, "pyrometer": 0.5})
    answers["estimate"] = [estimate.x["gas"], estimate.parameters["loss"], *estimate.innovation]
    answers["spread"] = [*estimate.covariance.ravel(), *estimate.innovation_spread]
    step = controller.step()
    note("first", step)
    assert (estimate.status, step.reason) == ("estimated", "start")
    assert 8 in step.plan.realisation  # both draughts at their largest
    answers["target"] = [*controller.target().x[:2], *controller.target().u]

    controller.settings = Settings()
    controller.set_horizon(10)
    for name, each in {
        "copy": copy.copy,
        "pickle": lambda c: pickle.loads(pickle.dumps(c)),
    }.items():
        twin = each(controller)
        twin.prepare()
        assert twin.observe([0.98, 9.0]).rejected == ("pyrometer",)
        note(name, twin.feedback())
    assert controller.observe([np.nan, None]).status == "predicted"

    if not folder:
        from kiln import scenario

        from forestep.study import simulate

        controller.reset()
        run = simulate(controller, scenario).as_dict()
        assert run["failures"] == run["estimate_failures"] == 0 and run["estimated"]
        answers["loop"] = [*run["x"][-1], *run["estimate"][-1], len(run["reason"])]


def crane(**options):
    controller = open_solver(**options)
    controller.set_guess({"torque": [-1, -1, 1], "slew": 0.5})
    step = controller.step([1.0 + 2 * np.pi, 0.0])
    note("first", step)
    answers["plan"] = [step.objective, *step.plan["rate(speed)"][1:], *step.plan.z.shape]
    slopes = controller.derivatives("speed")
    answers["slopes"] = [*slopes.u, slopes.objective]
    controller.set_parameters({"weights": [[1.0, 0.1], [0.1, 0.8]]})
    controller.set_limits("arrival", max=0.02)
    note("second", controller.step({"slew": 0.95, "speed": -0.1}))
    try:
        controller.observe([1.0])
    except InputError:
        answers["refused"] = [len(controller.measurements)]


if plant == "kiln":
    kiln()
else:
    crane(precision="single", without=["feasible"])
print(json.dumps({name: [float(v) for v in values] for name, values in answers.items()}))
