"""The node's topics and timers. This is the only module that imports ROS."""

import contextlib
import signal
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray

from forestep.runtime import Controller
from forestep.runtime.controller import manifest_of
from forestep.runtime.errors import InputError, unknown

from ..sampling import measured_names
from .answers import Answer, Answers, Level
from .parameters import CLOCKED, GRACE, OF_ROS, PERIOD, Parameters

# Best effort also hears a reliable sender. A message that has waited behind another is stale.
_NEWEST_ONLY = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
_DEPTH = 10
_RATE_WINDOW = 10  # messages
_MOST_SKIPPED = 100  # samples; a longer gap is a jump of the clock
_LONGEST_TIMER = 1e9  # seconds, since ROS counts nanoseconds in 64 bits
_POLL = 0.1  # seconds between looks at whether to stop


def run_node(controller: Controller, ros_arguments: Sequence[str]) -> dict[str, int]:
    """Until SIGINT or SIGTERM. Returns how many samples had each status."""
    stop: list[int] = []
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):  # a sample that has begun is finished
            before = signal.signal(number, lambda number, _: stop.append(number))
            stack.callback(signal.signal, number, before)
        try:
            rclpy.init(
                args=["forestep", "--ros-args", *ros_arguments],
                signal_handler_options=SignalHandlerOptions.NO,
            )
            stack.callback(rclpy.try_shutdown)
            node = rclpy.create_node(
                manifest_of(controller).name, automatically_declare_parameters_from_overrides=True
            )
        except RuntimeError as error:
            raise InputError(
                f"ROS could not start the node: {error}. Check the words after --ros-args, and "
                "that ROS is set up in this shell."
            ) from None
        stack.callback(node.destroy_node)
        wiring, executor = _Wiring(node, controller), SingleThreadedExecutor()
        executor.add_node(node)
        while not stop:
            executor.spin_once(timeout_sec=_POLL)
    return dict(wiring.statuses)


class _Wiring:
    """A message is a sample, and a timer stands in for one that does not come. If `clocked`, only
    the timer samples."""

    def __init__(self, node: Any, controller: Controller) -> None:
        self._node, self._controller = node, controller
        self._parameters = Parameters(controller)
        self._declare_parameters()
        self._answers, chosen = Answers(controller, self._parameters), self._parameters.values
        self._period, self._clocked = chosen[PERIOD], chosen[CLOCKED]
        self.statuses: Counter[str] = Counter()
        self._told = ""
        self._newest: Any = None
        self._sampled: float | None = None  # when last, from the first message on
        self._arrivals: deque[float] = deque(maxlen=_RATE_WINDOW + 1)

        self._inputs = node.create_publisher(Float64MultiArray, "~/inputs", _DEPTH)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", _DEPTH)
        if controller.measurements:
            self._estimates = node.create_publisher(Float64MultiArray, "~/estimate", _DEPTH)
        self._ticks, self._overdue = (
            node.create_timer(min(samples * self._period, _LONGEST_TIMER), self._on_timer)
            for samples in (1, 1 + chosen[GRACE])
        )
        self._overdue.cancel()
        heard = node.create_subscription(
            Float64MultiArray, "~/measurements", self._on_message, _NEWEST_ONLY
        )
        node.get_logger().info(
            f"Every {self._period:g} s, [{', '.join(measured_names(controller))}] on "
            f"{heard.topic_name} gives [{', '.join(controller.inputs)}] on "
            f"{self._inputs.topic_name}."
        )

    def _declare_parameters(self) -> None:
        """The node has declared those of the command line already, so a misspelt one shows."""
        node, declared = self._node, self._parameters.declared
        given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
        for name in given.keys() - declared.keys():
            if name.partition(".")[0] not in OF_ROS:  # a file may be meant for other nodes too
                node.get_logger().warning(str(unknown("parameter", name, declared)))
        self._parameters.update({PERIOD: declared[PERIOD].default} | given)
        for name, each in declared.items():
            if name in given:
                node.undeclare_parameter(name)
            descriptor = ParameterDescriptor(  # the type may change, as from 2.5 to 3 or a preview
                description=each.description.encode(errors="replace").decode(),
                read_only=each.read_only,
                dynamic_typing=True,
            )
            node.declare_parameter(name, each.default, descriptor)
        node.add_on_set_parameters_callback(self._on_parameters)

    def _on_parameters(self, parameters: list[Any]) -> Any:
        try:
            self._parameters.update({each.name: each.value for each in parameters})
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _on_message(self, message: Any) -> None:
        values = message.data[message.layout.data_offset :]
        if self._clocked and self._sampled is not None:
            self._newest = values
            return
        self._sampled = self._now()
        if self._clocked:
            self._ticks.reset()
        else:
            self._ticks.cancel()
            self._overdue.reset()
        self._publish(self._answers.to_message(values, self._doubts_of_rate(self._sampled)))

    def _on_timer(self) -> None:
        if not self._overdue.is_canceled():
            self._overdue.cancel()
            self._ticks.reset()
        if self._sampled is not None:
            before, self._sampled = self._sampled, self._now()
            passed = int((self._sampled - before) / self._period + 0.25)
            for _ in range(min(passed - 1, _MOST_SKIPPED)):  # while we were busy, or waiting
                self._controller.skip()
        values, self._newest = self._newest, None
        answers = self._answers
        self._publish(answers.to_silence() if values is None else answers.to_message(values))

    def _doubts_of_rate(self, now: float) -> list[str]:
        """Too many samples would move the inputs faster than their limits on change allow."""
        self._arrivals.append(now)
        interval = (now - self._arrivals[0]) / _RATE_WINDOW
        if len(self._arrivals) <= _RATE_WINDOW or interval >= 0.75 * self._period:
            return []
        doubt = (
            f"Messages come every {interval:.3g} s, and each is taken for a sample of "
            f"{self._period:g} s. Unless they are from a fast simulation, set {CLOCKED}."
        )
        self._node.get_logger().warning(doubt, once=True)
        return [doubt]

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds * 1e-9)

    def _publish(self, answer: Answer) -> None:
        if answer.u is not None:
            self._inputs.publish(Float64MultiArray(data=answer.u.tolist()))
            self.statuses[answer.status] += 1
        if answer.estimate is not None:
            self._estimates.publish(Float64MultiArray(data=answer.estimate.tolist()))
        details = {"status": answer.status} | answer.details
        report = DiagnosticArray()
        report.header.stamp = self._node.get_clock().now().to_msg()
        report.status = [
            DiagnosticStatus(
                level=bytes([answer.level]),
                name=self._node.get_fully_qualified_name(),
                message=answer.message,
                hardware_id=manifest_of(self._controller).name,
                values=[KeyValue(key=key, value=str(value)) for key, value in details.items()],
            )
        ]
        self._diagnostics.publish(report)
        if answer.level == Level.ERROR and answer.status != self._told:
            self._node.get_logger().error(answer.message)
        self._told = answer.status
