"""A program as a user of the first release wrote it. Never adapt it to a later one.

It prints what a solver answers: the one in the folder that is named, or else one that it generates.
"""

import json
import sys

from oven import problem, scenario

from forestep.gen import design, generate
from forestep.runtime import Controller, InputError, Settings
from forestep.study import Delay, simulate

answers = {}
controller = (
    Controller.load(sys.argv[1]) if sys.argv[1:] else generate(problem, backend="standalone")
)


def note(name, step):
    assert step.status in ("solved", "path_followed"), step.message
    assert step.seconds > 0 and step.iterations >= 0 and step.in_region in (True, False)
    answers[name] = [*step.u, step.horizon, *step.plan["load"], *step.plan.parent.tolist()]


controller.settings = Settings(tolerance=1e-9, path_steps=2)
controller.set_horizon(12)
note("first", controller.step([330, 320]))
answers["sensitivity"] = controller.sensitivity([330, 320.1]).u[0].tolist()
controller.set_limits("gradient", max=15)
controller.set_previous_input({"heat": 20})
note("limited", controller.step({"wall": 330, "load": 322}))
controller.set_operating_point("warm")
controller.skip()
note("warm", controller.step([332, 324]))
controller.set_parameters({"goal": [325, 326, 327]}, retarget=False)
controller.prepare([330, 325])
note("feedback", controller.feedback([330, 325]))
controller.reset()
try:
    controller.step([330])
except InputError:
    answers["refused"] = [len(controller.states), len(controller.inputs)]
answers["steady"] = controller.design["steady_state"]["x"]

if not sys.argv[1:]:
    controller.set_parameters({"goal": 335})
    run = simulate(controller, scenario, noise=True, seed=3, delay=Delay(samples=0.5))
    answers["loop"] = [run.cost, run.failures, run.in_time, *run.as_dict()["x"][-1]]
    answers["design"] = design(problem).as_dict()["steady_state"]["u"]
print(json.dumps(answers))
