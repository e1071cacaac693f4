"""Builds a controller for a board, and runs its scenario there."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forestep.gen import Problem, generate
from forestep.gen.codegen.render import Renderer
from forestep.gen.compile.export_project import AGREEMENT, library_files
from forestep.gen.describe.casadi_turn import casadi_turn
from forestep.gen.offline.design import Design
from forestep.gen.progress import Progress
from forestep.runtime import Controller
from forestep.runtime.controller import session_of
from forestep.runtime.errors import InputError, check_choice
from forestep.runtime.library import memory_needed
from forestep.runtime.values import check_positive

from ..logs.units import seconds_in
from ..plant import designer_of
from ..run import Run
from ..scenario import Scenario
from .boards import BOARDS, Board
from .calls import Counts, record, replay
from .firmware import Firmware
from .remedies import remedies

KINDS = ("mean", "worst", "cold", "iteration")
_LEAST_SIZE = 0.1  # of an input's scale; a smaller input is compared as if it were this large
_SPARE_STACK = 1 << 14  # bytes that are watched beyond the bound, so that a wrong one would show
_WORTH_SAYING = 0.01  # of the RAM


def measure_footprint(
    problem: Problem,
    scenario: Scenario,
    target: str,
    mhz: float | None = None,
    noise: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """What `forestep footprint --json` prints. The options are `generate`'s."""
    check_choice("target", target, BOARDS)
    if mhz is not None:
        check_positive(mhz, "--mhz")
    if (backend := options.setdefault("backend", "standalone")) != "standalone":
        raise InputError(
            f"The {backend} back end needs libraries that are built for this machine only, so "
            "it has no footprint on a board. Leave --backend out, or give standalone."
        )
    board = BOARDS[target]
    board.tools.check()
    controller = generate(problem, **options)
    design, notes = designer_of(controller).design(), []
    model = design.model
    if controller.settings.deadline:
        controller.settings = replace(controller.settings, deadline=None)
        notes.append("The deadline is left out, as it is in an export until you give it a clock.")
    with Progress(model) as progress, tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        progress.stage("running the scenario on this machine")
        run, calls = record(controller, scenario, noise)
        progress.stage(f"designing smaller solvers, and compiling for {target}")
        firmware, data = _build(problem, options, controller, board, Path(scratch))
        watched = data["stack_bytes"] + _SPARE_STACK
        table = 8 * (design.choices.horizons[-1] + 3) * len(model.parameters)  # the replay's
        if obstacle := _obstacle(board, data, table + 2 * _SPARE_STACK):
            notes.append(f"Nothing was run: {obstacle}. The sizes hold all the same.")
        else:
            progress.stage("running it under QEMU")
            inputs = np.dtype((session_of(controller).manifest.real, (model.ni,)))
            counts = replay(board, firmware.program, calls, inputs, watched)
            data |= _compare(controller, design, run, counts)
    if not noise and (scenario.noise is not None or model.measurements):
        notes.append("A loop that has settled takes few iterations, so try --noise too.")
    if run.diverged:
        notes.append(f"The plant's state stopped being finite, after {len(run.u)} samples.")
    unit = seconds_in(model.time_unit)
    period = model.sample_time * unit if unit else None
    share = {
        kind: count / (1e6 * mhz * period) if count and mhz and period else None
        for kind, count in data["instructions"].items()
    }
    return (
        {
            "name": model.name,
            "target": target,
            "precision": design.choices.precision,
            "samples": len(run.u),
        }
        | data
        | {"mhz": mhz, "period_seconds": period, "share_of_period": share}
        | {"failures": run.failures + run.estimate_failures, "diverged": run.diverged}
        | {"notes": notes}
    )


def _build(
    problem: Problem, options: dict[str, Any], controller: Controller, board: Board, folder: Path
) -> tuple[Firmware, dict[str, Any]]:
    """The firmware and its sizes, with nothing yet in the keys that need a run."""
    design = designer_of(controller).design()
    name = design.model.name
    with casadi_turn():
        renderer = Renderer(design)
    renderer.context |= memory_needed(session_of(controller).instance.library, name)
    export = library_files(renderer, renderer.sources())
    offered = remedies(problem, options, design)
    firmware = Firmware(board, folder, name, export, offered)
    (flash, static), stack = firmware.sizes(), firmware.stack_bound()
    ram = static + stack
    savings = [(each, firmware.saving(i)) for i, each in enumerate(offered)]
    return firmware, {
        "flash_bytes": flash,
        "ram_bytes": ram,
        "stack_bytes": stack,
        "stack_used_bytes": None,
        "whole_flash_bytes": firmware.sizes("whole")[0],
        "instructions": dict.fromkeys(KINDS),
        "init_instructions": None,
        "sample_instructions": [],
        "flash": firmware.flash_parts(),
        "ram": firmware.ram_parts() | {"Stack": stack},
        "remedies": [
            {"change": each.change, "option": each.option, "ram_bytes": ram - saved}
            for each, saved in savings
            if saved >= _WORTH_SAYING * ram
        ],
        "input_difference": None,
        "differing_samples": [],
    }


def _obstacle(board: Board, sizes: dict[str, Any], spare: int) -> str | None:
    """Why the emulated board cannot hold the program, with this much RAM for the replay."""
    flash, ram = sizes["flash_bytes"], sizes["ram_bytes"] + spare
    if board.flash_bytes is None:
        ram += flash
    elif flash > board.flash_bytes:
        return f"the emulated board has only {board.flash_bytes:,} bytes of flash"
    if ram > board.ram_bytes:
        return f"the emulated board has only {board.ram_bytes:,} bytes of RAM"
    return None


def _compare(controller: Controller, design: Design, run: Run, counts: Counts) -> dict[str, Any]:
    """The board's figures, and how far its answers are from the host's."""
    host, statuses = np.array(run.u), session_of(controller).instance.statuses
    size = np.maximum(np.abs(host), _LEAST_SIZE * design.scaling.scale[: host.shape[1]])
    off = (np.abs(counts.u - host) / size).max(axis=1)
    same = off <= AGREEMENT[design.choices.precision]
    same &= design.choices.single | (counts.horizon == run.horizon)  # which rounding can tip
    same &= counts.status == [statuses.index(each) for each in run.status]
    each = counts.instructions
    figures = (round(each.mean()), each.max(), each[0], counts.iteration.max())
    return {
        "stack_used_bytes": counts.stack,
        "instructions": dict(zip(KINDS, map(int, figures), strict=True)),
        "init_instructions": counts.init,
        "sample_instructions": each.tolist(),
        "input_difference": float(off.max()),
        "differing_samples": np.flatnonzero(~same).tolist(),
    }
