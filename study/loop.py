"""The closed loop."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from forestep.runtime import Controller, Plan, Step
from forestep.runtime.controller import manifest_of
from forestep.runtime.errors import InputError
from forestep.runtime.settings import MAX_DELAY
from forestep.runtime.statuses import WITH_PLAN
from forestep.runtime.values import Array, check_count, plain

from .advice import integration_warning, noise_warning
from .between import Stretch, crossing_warning
from .course import Phase
from .noise import MODULUS, draws
from .plant import Plant, designer_of
from .run import Run
from .scenario import Delay, Scenario

_PLANS_CHECKED = 4
_LIMIT_NOISE = 1e-9  # relative; a smaller crossing is rounding


def simulate(
    controller: Controller,
    scenario: Scenario | None = None,
    *,
    noise: bool = False,
    seed: int = 1,
    delay: Delay | None = None,
    advanced_step: bool = False,
) -> Run:
    """Run the controller on its own model, from a reset. Its parameters are restored afterwards.

    A plant with measurements is seen through them and the estimator. There is a warning if the
    plant crosses a hard limit between two samples.

    Args:
        controller: One that `generate` returned.
        scenario: What happens to the plant. By default, it runs 50 steps from its declared start.
        noise: Add the scenario's measurement noise, or else the sensors' own. There is no process
            noise.
        seed: The seed of that noise.
        delay: When each input starts to act.
        advanced_step: Use `prepare` and `feedback` in place of `step`.
    """
    plant = Plant(controller, scenario or Scenario())
    seed, noise = plain(seed), plain(noise)
    check_count(seed, "seed")
    if not isinstance(delay, Delay | None):
        raise InputError(f"delay must be a forestep.study.Delay, as in Delay(samples={delay!r}).")
    if not isinstance(noise, bool):
        raise InputError("noise is True or False here. Its size goes in Scenario(noise=...).")
    if noise:
        if plant.noise is None:
            raise InputError(
                "This plant's scenario has no noise. Give it one: Scenario(noise=...)."
            )
        of_states = None if plant.sensors else plant.noise
        if warning := noise_warning(designer_of(controller).design(), of_states):
            warnings.warn(warning, stacklevel=2)
    plans: dict[int, Plan] = {}

    def keep_plan(k: int, x: Array, step: Step) -> None:
        if (
            (k % -(-plant.steps // _PLANS_CHECKED) == 0 or k == plant.steps - 1)
            and step.status == "solved"
            and step.plan
        ):
            plans[k] = step.plan

    design, path = designer_of(controller).design(), list[Stretch]()
    run = run_loop(
        controller, plant, seed if noise else None, delay, advanced_step, keep_plan, path
    )
    delayed = controller.settings.delay > 0 or bool(delay and delay.compensate)
    if warning := integration_warning(design, plant, plans, run.estimate, delayed):
        warnings.warn(warning, stacklevel=2)
    if warning := crossing_warning(design, plant, path):
        warnings.warn(warning, stacklevel=2)
    return run


def run_loop(
    controller: Any,
    plant: Plant,
    seed: int | None = None,
    delay: Delay | None = None,
    advanced_step: bool = False,
    watch: Callable[[int, Array, Any], None] | None = None,
    path: list[Stretch] | None = None,
) -> Run:
    """The loop itself, for a Controller or a peer. `watch` sees each step with its state, and
    `path` receives the plant's way from sample to sample."""
    delay, settings = delay or Delay(), controller.settings
    noise = np.zeros((plant.steps, plant.nd if plant.noise is None else len(plant.noise)))
    if seed is not None and plant.noise is not None:
        noise = plant.noise * draws(seed % MODULUS or 1, *noise.shape)
    ours = isinstance(controller, Controller)
    run = Run(manifest_of(controller) if ours else controller.manifest)
    actuator = _Actuator(plant, path)
    phase, free_from, expected = plant.phases[-1], 0.0, delay.samples
    _enter(controller, phase)
    controller.reset()
    try:
        for k in range(plant.steps):
            if plant.course.moves_at(k):
                before, phase = phase, plant.course.phase_at(k)
                _move_on(controller, plant, k, before, phase)
            theta = plant.theta(phase, k)
            x = plant.x(actuator.v)
            x[:] = plant.pulses.get(k, x)
            run.x.append(x.copy())
            run.ise += (plant.turned(x, phase.setpoint) - phase.setpoint) ** 2
            for name, place in plant.course.shown.items():
                run.true.setdefault(name, []).append(float(theta[place]))
            sensors, estimate = plant.sensors, None
            seen = noise[k] + (sensors.read(actuator.v, theta) if sensors else x)
            if k < free_from - 1e-9:
                if sensors:  # a busy processor reads none
                    estimate = controller.observe(seen := np.full(len(seen), np.nan))
                controller.skip()
                _record(run, u=run.u[-1], horizon=run.horizon[-1], status="skipped")
            else:
                if delay.compensate:
                    controller.settings = replace(settings, delay=min(expected, MAX_DELAY))
                step, ahead, estimate = _sample(controller, plant, seen, k, advanced_step)
                seconds = step.seconds + (estimate.seconds if estimate else 0.0)
                computing = delay.per_iteration * step.iterations
                computing += delay.slowdown * seconds / plant.sample_time
                expected = delay.samples + computing
                free_from = k + (expected if delay.blocking else computing)
                actuator.pending.append((k + expected, step.u))
                _record_step(run, step, ahead, seconds, expected)
                if watch:
                    watch(k, estimate.x if estimate else seen, step)
            if sensors and estimate:
                _record_estimate(run, plant, seen, estimate)
            actuator.advance(run, k, theta, phase.setpoint)
            if not np.isfinite(actuator.v).all():
                run.diverged = True
                break
    finally:
        controller.settings = settings
        _enter(controller, plant.phases[-1])
        controller.reset()
    return run


def _enter(controller: Any, phase: Phase) -> None:
    if not isinstance(controller, Controller):
        controller.enter(phase)
    elif isinstance(phase.change, str):
        controller.set_operating_point(phase.change)
    else:
        controller.set_parameters(phase.change)


def _move_on(controller: Any, plant: Plant, k: int, before: Phase, phase: Phase) -> None:
    """Tell the controller what the scenario lets it know before step k."""
    if k in plant.phases:
        _enter(controller, phase)
    previews = plant.course.previews
    if previews.places and (k in plant.phases or not np.array_equal(before.table, phase.table)):
        if isinstance(controller, Controller):
            rows = phase.table[:, previews.places]
            controller.set_parameters(dict(zip(previews.names, rows.T, strict=True)))
        else:
            controller.look_ahead(phase)


def _sample(controller: Any, plant: Plant, seen: Array, k: int, advanced: bool) -> tuple[Any, ...]:
    """The step that gives the input, the one that prepared it, and the estimate."""
    ahead = None
    if advanced:
        ahead = controller.prepare(None if k or plant.sensors else plant.x(plant.start))
    estimate = controller.observe(seen) if plant.sensors else None
    solve = controller.feedback if advanced else controller.step
    return solve() if estimate else solve(seen), ahead, estimate


def _record_estimate(run: Run, plant: Plant, y: Array, estimate: Any) -> None:
    if estimate.status == "failed":
        run.messages.setdefault(len(run.y), estimate.message)
    run.y.append(y)
    run.estimate.append(np.r_[plant.turned(estimate.x, run.x[-1]), estimate.parameters])
    run.spread.append(np.sqrt(estimate.covariance.diagonal()))
    run.estimate_status.append(estimate.status)


def _record(run: Run, **values: Any) -> None:
    idle = {
        "iterations": 0,
        "step_seconds": 0.0,
        "feedback_seconds": 0.0,
        "delay": 0.0,
        "fallbacks": (),
        "reason": "",
    }
    for key, value in (idle | values).items():
        getattr(run, key).append(value)


def _record_step(run: Run, step: Any, ahead: Any, seconds: float, delay: float) -> None:
    if not run.u:
        run.first_plan = step.plan
    if step.status not in WITH_PLAN:
        run.messages[len(run.u)] = step.message
    _record(
        run,
        u=step.u,
        horizon=step.horizon,
        status=step.status,
        iterations=step.iterations + (ahead.iterations if ahead else 0),
        step_seconds=seconds + (ahead.seconds if ahead else 0.0),
        feedback_seconds=seconds,
        delay=delay,
        fallbacks=step.fallbacks,
        reason=step.reason or (ahead.reason if ahead else ""),
    )


class _Actuator:
    """The plant's state, the input that acts on it, and the inputs on their way."""

    def __init__(self, plant: Plant, path: list[Stretch] | None) -> None:
        self._plant, self._path, self.v = plant, path, plant.start.copy()
        self.pending: deque[tuple[float, Array]] = deque()
        # A dead time hands its values on once a sample, at the instant when the inputs arrive.
        self._handover, self._due = 1.0, np.empty(0)

    def advance(self, run: Run, k: int, theta: Array, setpoint: Array) -> None:
        """Over sample k. Its cost and limits are judged with the input that acts at its start, and
        with each angle on the setpoint's turn."""
        plant, now = self._plant, float(k)
        delays = self.v[plant.unmeasured].size > 0
        arrivals = [time - k for time, _ in self.pending if time > k + 1e-9]
        if arrivals:
            self._handover = 1 - (1e-9 - arrivals[0]) % 1 + 1e-9
        handover = k + self._handover if delays and self._handover < 1 - 1e-9 else k + 1
        while now < k + 1:
            while self.pending and self.pending[0][0] <= now + 1e-9:
                self.v[: plant.ni] = self.pending.popleft()[1]
            judged = self.v.copy()
            plant.x(judged)[:] = plant.turned(plant.x(judged), setpoint)
            if now == k:
                cost, crossed = plant.values(judged, theta)
                run.cost += cost
                self._note(run, crossed, plant.row_on_input)
            until = self.pending[0][0] if self.pending else np.inf
            until = k + 1 if until > k + 1 - 1e-9 else until
            until = min(until, handover) if now < handover - 1e-9 else until
            run.cost += plant.accrued(judged, theta, until - now)
            after = plant.advance(self.v, theta, until - now)
            if self._path is not None:
                self._path.append(Stretch(k, until - now, judged, theta, after - self.v))
            if delays:
                self._hand_over(after, theta, abs(until - handover) <= 1e-9)
            self.v, now = after, until
        self._note(
            run, plant.values(self.v, plant.course.theta_after(theta, k))[1], ~plant.row_on_input
        )

    def _hand_over(self, after: Array, theta: Array, now: bool) -> None:
        part = self._plant.unmeasured
        if not self._due.size:
            self._due = self._plant.advance(self.v, theta, 1.0)[part]
        after[part] = self._due if now else self.v[part]
        if now:
            self._due = np.empty(0)

    def _note(self, run: Run, crossed: Array, judged: Any) -> None:
        plant = self._plant
        for i in np.flatnonzero(judged & plant.row_judged & (crossed > 0)):
            size = min(abs(plant.lower[i]), abs(plant.upper[i])) + min(
                plant.upper[i] - plant.lower[i], 1
            )
            if crossed[i] > _LIMIT_NOISE * size:
                run.violations[plant.rows[i]] = max(
                    run.violations.get(plant.rows[i], 0.0), float(crossed[i])
                )
