"""A plant node, and the trials that it puts `forestep ros2` through. test_ros2.py runs this in a
network namespace, as `ros2_plant.py TRIAL CASE FOLDER`, and it refuses to run in any other."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import rclpy
from connected import CASES, assert_same, closed_loop
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray

from forestep.runtime import Controller

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
NEVER_LATE = ("-p", "forestep.period:=1000")
SIMULATED = ("-p", "use_sim_time:=true")


def command(*ros_arguments):
    words = ["ros2", FOLDER, "--json", "--ros-args", *ros_arguments]
    return [sys.executable, "-m", "forestep.cli", *words]


class Plant:
    def __init__(self, process, at, sending):
        self.process, self.inputs, self.reports, self.estimates = process, [], [], []
        self.node = node = rclpy.create_node("plant")
        self.sender = node.create_publisher(Float64MultiArray, f"{at}/measurements", sending)
        self.clock = node.create_publisher(Clock, "/clock", 1)
        for topic, kept in (("inputs", self.inputs), ("estimate", self.estimates)):
            node.create_subscription(
                Float64MultiArray, f"{at}/{topic}", lambda m, *, to=kept: to.append(m.data), 1000
            )
        node.create_subscription(
            DiagnosticArray, "/diagnostics", lambda m: self.reports.extend(m.status), 1000
        )
        self.setter = node.create_client(SetParametersAtomically, f"{at}/set_parameters_atomically")
        self.getter = node.create_client(GetParameters, f"{at}/get_parameters")
        self.until(self.sender.get_subscription_count)
        self.until(lambda: self.setter.service_is_ready() and self.getter.service_is_ready())
        self.get("use_sim_time")  # which is answered once the node has found all the above

    def until(self, done):
        end = time.monotonic() + 120
        while not done():
            assert self.process.poll() is None and time.monotonic() < end, self.reports[-3:]
            rclpy.spin_once(self.node, timeout_sec=0.05)

    def call(self, client, request):
        future = client.call_async(request)
        self.until(future.done)
        return future.result()

    def get(self, *names):
        values = self.call(self.getter, GetParameters.Request(names=names)).values
        return [parameter_value_to_python(each) for each in values]

    def set(self, values):
        listed = [Parameter(name, value=each).to_parameter_msg() for name, each in values.items()]
        return self.call(self.setter, SetParametersAtomically.Request(parameters=listed)).result

    def send(self, values, offset=0):
        message = Float64MultiArray(data=[*map(float, values)])
        message.layout.data_offset = offset
        self.sender.publish(message)

    def answer(self):
        """The next input, and its diagnostic."""
        self.until(lambda: self.inputs and any(status(r) != "waiting" for r in self.reports))
        while status(report := self.reports.pop(0)) == "waiting":
            pass
        return np.array(self.inputs.pop(0)), report

    def sample(self, values, offset=0):
        self.send(values, offset)
        return self.answer()

    def set_clock(self, seconds):
        self.until(self.clock.get_subscription_count)
        self.clock.publish(Clock(clock=rclpy.time.Time(seconds=seconds).to_msg()))
        self.get("use_sim_time"), self.get("use_sim_time")  # a turn for it, and one for the timers


def status(report):
    return {each.key: each.value for each in report.values}["status"]


@contextlib.contextmanager
def running(*ros_arguments, at=None, sending=10, stop=signal.SIGINT):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command(*ros_arguments), **options) as process:
        try:
            yield (plant := Plant(process, at or f"/{CASE.problem.name}", sending))
        finally:
            process.send_signal(stop)
            output, log = process.communicate(timeout=60)
            print(log)
    assert process.returncode == 0 and "Traceback" not in log
    plant.statuses, plant.log = json.loads(output)["statuses"], log


def loop():
    """The scenario's loop, with the parameters through ROS."""
    scenario, twin = CASE.scenario, Controller.load(FOLDER)

    def control(k, measured):
        changes = scenario.changes.get(k, {}) | {n: s[k:] for n, s in scenario.previews.items()}
        twin.set_parameters(changes) if changes else None
        for name, value in changes.items():
            name = name.replace("use_sim_time", "use_sim_time_")
            assert plant.set(
                {name: np.ravel(value).tolist() if np.ndim(value) else value}
            ).successful
        u, report = plant.sample(measured)
        assert (report.level, status(report)) == (OK if k < 10 else WARN, "solved"), report
        assert ("set forestep.clocked" in report.message) == (k >= 10)  # far ahead of the clock
        if twin.measurements:
            estimate = twin.observe(measured)
            plant.until(lambda: plant.estimates)
            assert_same(plant.estimates.pop(), [*estimate.x, *estimate.parameters], 0)
        assert_same(u, twin.step(None if twin.measurements else measured).u, 0)
        return u

    with running(*NEVER_LATE, sending=qos_profile_sensor_data) as plant:
        closed_loop(CASE, control)
    assert plant.statuses == {"solved": scenario.steps}
    assert plant.log.count("set forestep.clocked") == 1


def faults():
    """Under another name, with parameters from the command line."""
    twin, named = Controller.load(FOLDER), ("-r", "__ns:=/site", "-r", "__node:=left")
    twin.set_parameters({"setpoint": 1})
    given = ("-p", "setpoint:=1", "-p", "setpiont:=3")
    with running(*NEVER_LATE, *named, *given, "--", at="/site/left", stop=signal.SIGTERM) as plant:
        for wrong in ("high", float("nan"), None, [True]):
            assert "finite numbers" in plant.set({"forestep.patience": 4, "setpoint": wrong}).reason
        assert not plant.set({"forestep.period": 1.0}).successful
        assert plant.get("setpoint", "forestep.patience") == [1, 0]
        assert_same(plant.sample([7.0, 1.1], offset=1)[0], twin.step([1.1]).u, 0)
        for level, word in ((9.0, "infeasible"), (-1.0, "model_nan"), (1.1, "solved")):
            (u, report), step = plant.sample([level]), twin.step([level])
            assert (list(u), status(report), report.message) == (list(step.u), word, step.message)
            assert (report.level, report.name) == (OK if word == "solved" else ERROR, "/site/left")
        for values, offset in (([], 0), ([1] * 500, 0), ([np.nan], 0), ([np.inf], 0), ([1], 9)):
            last, (u, report) = u, plant.sample(values, offset)
            assert (report.level, status(report)) == (ERROR, "malformed")
            assert 0 <= u[0] <= 1 and abs(u - last) <= 0.2 + 1e-12
        assert plant.set({"forestep.safe_input": [0.9]}).successful
        assert_same(plant.sample([])[0], u + 0.2)
        assert status(plant.sample([1.1])[1]) == "solved"
    assert plant.statuses == {"solved": 3, "infeasible": 1, "model_nan": 1, "malformed": 6}
    assert "Did you mean 'setpoint'" in plant.log


def silence():
    """On the wall clock. The plant is silent for as long as it takes, and then speaks again."""
    with running("-p", "forestep.safe_input:=[0.0]") as plant:
        while (answer := plant.answer())[0][0] > 0:
            assert (answer[1].level, status(answer[1])) == (ERROR, "missing")
        for _ in range(2):
            plant.send([1.0])
            while status((answer := plant.answer())[1]) == "missing":
                assert answer[0][0] == 0
            assert status(answer[1]) == "solved"
            assert_same(answer[0], [0.2], 1e-7)
            u, report = plant.answer()
            assert (u[0], status(report)) == (0, "missing")
        assert answer[1].level == WARN


def gaps():
    """On a simulated clock, with samples of 30 s: the estimator's predictions bridge the gaps."""
    twin, y = Controller.load(FOLDER), [0.3, 1.6]

    def check(answer, measured, level, word):
        twin.observe(measured)
        assert_same(answer[0], twin.step().u, 0)
        assert (answer[1].level, status(answer[1])) == (level, word), answer

    with running(*SIMULATED) as plant:
        assert "is estimated" in plant.set({"loss": [0.1, 0.2]}).reason
        plant.set_clock(1000)
        plant.until(lambda: plant.reports)
        assert status(plant.reports[0]) == "waiting" and not plant.inputs
        check(plant.sample(y), y, OK, "solved")
        plant.set_clock(1044)
        check(plant.sample([np.nan, 1.5]), [None, 1.5], OK, "solved")
        for seconds in (1090, 1121):
            plant.set_clock(seconds)
            check(plant.answer(), None, ERROR, "missing")
        check(plant.sample(y), y, WARN, "solved")
        check(plant.sample([np.nan] * 2), None, WARN, "unmeasured")
        check(plant.sample([np.inf, 1]), None, ERROR, "malformed")
        check(plant.sample(y), y, OK, "solved")
    assert sum(plant.statuses.values()) == 8


def clocked():
    """Of a fast sensor's messages, the newest counts."""
    twin = Controller.load(FOLDER)
    with running(*SIMULATED, "-p", "forestep.clocked:=true") as plant:
        plant.set_clock(5)
        assert_same(plant.sample([2.0])[0], twin.step([2.0]).u, 0)
        for k in range(1, 4):
            for level in (0.5, np.nan, 2 + 0.01 * k):
                plant.send([level])
                plant.get("use_sim_time")
            plant.set_clock(5.01 + 0.1 * k)
            assert_same(plant.answer()[0], twin.step([level]).u, 0)
        plant.set_clock(5.41)
        assert status(plant.answer()[1]) == "missing"
    assert plant.statuses == {"solved": 4, "missing": 1}


def wrong_starts():
    for words, ros_arguments in (
        ("no known unit of time", ()),
        ("preview has 2 element(s)", (*NEVER_LATE, "-p", "preview:=[1.0,2.0,3.0]")),
        ("could not start", ("--no-such-flag",)),
        ("could not start", ("--params-file", "absent.yaml")),
    ):
        done = subprocess.run(command(*ros_arguments), capture_output=True, text=True, timeout=120)
        assert done.returncode == 2 and words in json.loads(done.stdout)["error"], done.stderr


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This runs only in a network namespace with nothing but loopback.")
    CASE, FOLDER = CASES[sys.argv[2]](), sys.argv[3]
    rclpy.init()
    globals()[sys.argv[1]]()
    rclpy.shutdown()
