"""The soak of the C runtime: random plants in both precisions, under the sanitizers.

python tests/soak.py --samples 10000000 --seed 1 --jobs 2
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import casadi as ca
from soak_plants import KINDS, RandomPlant

from forestep.gen.codegen.render import Renderer
from forestep.gen.codegen.retargeting import Designer
from forestep.gen.compile.publish import write_files
from forestep.gen.describe.request import describe
from forestep.runtime import InputError

PROGRAMS = Path(__file__).resolve().parent / "c" / "soak"
PRECISIONS = ("double", "single")
EPISODE = 100  # samples
CC = os.environ.get("CC") or shutil.which("clang") or "cc"
FLAGS = ["-std=c99", "-g1", "-fno-math-errno", "-ffp-contract=fast"]
# Undefined behaviour traps, which compiles far sooner. AddressSanitizer then prints where.
SANITIZERS = [
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize=null,pointer-overflow",  # AddressSanitizer sees such a pointer's use
    "-fsanitize-undefined-trap-on-error",
    "-Dalways_inline=unused",
]


@dataclass(frozen=True)
class Case:
    seed: int
    plant: int
    precision: str

    @property
    def vectors(self):
        """Each plant has them in one precision, if the processor does."""
        cpu = Path("/proc/cpuinfo")
        wanted = (self.seed + self.plant + PRECISIONS.index(self.precision)) % 2
        return wanted and cpu.exists() and {"avx2", "fma"} <= set(cpu.read_text().split())


def designed(case):
    """A drawn plant may have no terminal region, say. Another is then drawn."""
    for attempt in range(20):
        plant = RandomPlant(case.seed, case.plant, attempt)
        options = None, None, None, None, "standalone", None, None, case.precision
        request = describe(plant.problem(), *options)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return plant, Designer(request).design()
        except InputError as error:
            refusal = error
    raise refusal


def write_sources(case, folder):
    """Returns the plant."""
    plant, design = designed(case)
    code = ca.CodeGenerator("functions.c")
    for function in plant.functions():
        code.add(function)
    header = plant.header(design) + f"#define SINGLE_CLOCK {int(case.precision == 'single')}\n"
    ours = {"functions.c": code.dump(), "include/random_plant.h": header}
    write_files(folder, Renderer(design).sources() | ours)
    return plant


def build(folder, units, flags, optimisation):
    """The program, with these flags for the solver's units. The check needs no sanitizer."""
    call = partial(subprocess.run, cwd=folder, check=True)
    compiler = [*CC.split(), *FLAGS, optimisation, "-Iinclude", "-Isrc"]
    call([*compiler, "-c", PROGRAMS / "loop.c", PROGRAMS / "check.c", "functions.c"])
    call([*compiler, *flags, *units, "loop.o", "check.o", "functions.o", "-lm", "-o", "soak"])


def run(case, folder, episodes, temper=-1, trace=False):
    """The counts, and all else that the program has said."""
    numbers = case.seed * 1000 + case.plant, episodes.start, episodes.stop, temper, int(trace)
    done = subprocess.run(
        [folder / "soak", *map(str, numbers)],
        env=os.environ | {"ASAN_OPTIONS": "handle_sigill=1:handle_abort=1"},
        capture_output=True,
        text=True,
    )
    lines = done.stdout.splitlines()
    counts = Counter(faults=1) if done.returncode else Counter(json.loads(lines.pop()))
    return counts, "\n".join([*lines, *done.stderr.splitlines()])


def soak(case, episodes, optimisation="-O1", trace=False):
    """The counts and a report, for one plant in one precision."""
    with tempfile.TemporaryDirectory(prefix="forestep-") as scratch:
        folder = Path(scratch)
        plant = write_sources(case, folder)
        flags = SANITIZERS + (["-mavx2", "-mfma"] if case.vectors else [])
        build(folder, sorted(folder.glob("src/*.c")), flags, optimisation)
        counts, said = run(case, folder, episodes, trace=trace)
    title = f"plant {case.plant}, {case.precision} ({' '.join(plant.features)})"
    return counts, f"{title}: {counts['faults']} faults\n{said}".strip()


def summary(precision, counts):
    statuses = {k: n for k, n in counts.items() if k not in ("faults", "checked", "hostile")}
    return (
        f"{precision}: {counts['faults']} faults in {sum(statuses.values()):,} samples, of which "
        f"{counts['hostile']:,} were hostile; {counts['checked']:,} solutions checked\n    "
        + ", ".join(f"{name} {count:,}" for name, count in statuses.items())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1_000_000, help="in all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--plants", type=int, default=len(KINDS), help="each in both precisions")
    parser.add_argument(
        "--replay", nargs=3, metavar=("PLANT", "PRECISION", "EPISODE"), help="print one's calls"
    )
    given = parser.parse_args()
    if given.replay:
        plant, precision, episode = given.replay
        case, episodes = Case(given.seed, int(plant), precision), range(int(episode) + 1)[-1:]
        counts, report = soak(case, episodes, trace=True)
        print(report)
        return counts["faults"] > 0

    cases = [Case(given.seed, k, each) for k in range(given.plants) for each in PRECISIONS]
    episodes = range(-(-given.samples // (EPISODE * len(cases))))
    totals = {precision: Counter() for precision in PRECISIONS}
    with ProcessPoolExecutor(given.jobs) as pool:
        results = pool.map(partial(soak, episodes=episodes), cases)
        for case, (counts, report) in zip(cases, results, strict=True):
            print(report, flush=True)
            totals[case.precision].update(counts)
    for precision, counts in totals.items():
        print(summary(precision, counts))
    print(f"{sum(os.times()[:4]) / 60:.1f} CPU-minutes")
    return any(counts["faults"] for counts in totals.values())


if __name__ == "__main__":
    sys.exit(main())
