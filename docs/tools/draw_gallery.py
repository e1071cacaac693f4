"""Draws the gallery's plots: `python docs/tools/draw_gallery.py [EXAMPLE...]`, by default all.

It needs the `dompc` extra, and builds the solvers under ./build.
"""

import io
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from forestep.cli.loading import load
from forestep.gen import generate
from forestep.runtime.manifest import names
from forestep.study import Run, simulate

DOCS = Path(__file__).resolve().parents[1]
# The variables to show of each example, with a panel for each.
SHOWN = {
    "tank": ["level", "inflow", "horizon"],
    "cart_pole": ["angle", "force", "horizon"],
    "vehicle": ["position[1]", "speed", "steering"],
    "race_car": ["n", "v", "delta"],
    "mass_chain": ["shift[7]", "push[0]", "horizon"],
    "stiff_dae": ["B", "volume", "feed"],
    "fed_batch": ["substrate", "product", "feed"],
    "williams_otto_uncertain": ["x_G", "F_B", "T_R"],
    "cart_pole_fastest": ["angle", "place", "F"],
    "crane_fastest": ["x[0]", "x[2]", "a"],
    "quadrotor_transfer": ["x[0]", "x[7]", "w[0]"],
    "acados_crane": ["position", "sway", "push"],
    "dompc_reactor": ["reactant", "temperature", "cooling"],
}
NEAR = 0.15  # a limit is drawn if the curve comes within this share of its own span
COLOURS = 32  # keeps a file small


def curve(run: Run, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of the closed loop, or of the plan if the run is a single sample."""
    if len(run.x) == 1 and (plan := run.first_plan):
        # The crane's stages take as long as its input "dt" says.
        time = np.r_[0, np.cumsum(plan["dt"])] if "dt" in plan.inputs else plan.time
        values = plan[name]
        return time, np.r_[values, values[-1]][: len(time)]
    columns = ["horizon", *names(run.manifest.states + run.manifest.inputs)]
    values = np.column_stack([run.horizon, run.x, run.u])[:, columns.index(name)]
    return run.manifest.sample_time * np.arange(len(values)), values


def draw(example: str) -> None:
    problem, scenario = load(str(DOCS.parent / "examples" / f"{example}.py"))
    run = simulate(generate(problem, backend="standalone"), scenario)
    if set(run.status) != {"solved"}:
        raise SystemExit(f"{example} has the statuses {set(run.status)}.")
    about = run.manifest
    labels = {each.name: each.label for each in about.states + about.inputs}
    limits = {each.name: (each.min, each.max) for each in about.limits}
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    for axis, name in zip(figure.subplots(1, 3), SHOWN[example], strict=True):
        time, values = curve(run, name)
        axis.plot(
            time, values, drawstyle="default" if name in names(about.states) else "steps-post"
        )
        reach = NEAR * np.ptp(values)
        for limit in limits.get(name, ()):
            if limit is not None and values.min() - reach <= limit <= values.max() + reach:
                axis.axhline(limit, color="C3", linestyle="--", linewidth=1)
        axis.set_title(labels.get(name, name), fontsize=10)
        axis.set_xlabel(f"time [{problem.time_unit}]", fontsize=9)
        axis.tick_params(labelsize=8)
        axis.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    small = Image.open(image).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
    small.save(DOCS / "gallery" / f"{example}.png", optimize=True)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or SHOWN:
        draw(chosen)
