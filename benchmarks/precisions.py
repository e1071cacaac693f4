"""Each plant's closed loop in single precision, beside the same in double."""

import argparse
import runpy
import warnings
from pathlib import Path

from forestep import plants
from forestep.gen import generate
from forestep.study import simulate

BUILT_IN = Path(plants.__file__).parent.glob("[a-z]*.py")
OUTSIDE = Path(__file__).resolve().parent.glob("*plants/*.py")
FILES = {path.stem: path for path in (*sorted(BUILT_IN), *sorted(OUTSIDE))}
CLOSE = 0.005  # relative, in the loop's cost


def compare(name: str) -> bool:
    """Print one row. Returns whether no sample failed and the costs are close."""
    plant = runpy.run_path(str(FILES.get(name, name)))
    controllers = [
        generate(plant["problem"], backend="standalone", precision=each)
        for each in ("single", "double")
    ]
    single, double = (simulate(each, plant["scenario"]) for each in controllers)
    change = (single.cost - double.cost) / abs(double.cost)
    checks = controllers[0].design["checks"]
    warned = any(c["subject"] == "precision" and c["outcome"] == "failed" for c in checks)
    print(
        f"{Path(name).stem:20} failed {single.failures:3}; cost {change:+.1e}; iterations "
        f"{sum(single.iterations)} for {sum(double.iterations)}{'; warned' * warned}",
        flush=True,
    )
    return single.failures == 0 and abs(change) <= CLOSE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", help="names or files; by default all but the column")
    names = parser.parse_args().plants or [name for name in FILES if name != "reactor_column"]
    warnings.simplefilter("ignore")
    close = sum(compare(name) for name in names)
    print(f"{close} of {len(names)} have no failed sample, and a cost within {CLOSE:.1%}")


if __name__ == "__main__":
    main()
