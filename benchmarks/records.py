"""Results that are saved plant by plant, so that a run can be split, resumed and merged."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forestep.runtime import InputError
from forestep.study.result_files import check_result_path, write_result


def add_arguments(parser: argparse.ArgumentParser, content: str) -> None:
    add = parser.add_argument
    add("--json", type=Path, metavar="FILE", help=f"also write {content}, after each plant")
    add(
        "--from",
        dest="sources",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="take over an earlier --json, and by default run only the plants that it lacks; "
        "may be repeated",
    )
    add("--show", action="store_true", help="run nothing, and show what --from has")


def settle(
    parser: argparse.ArgumentParser, options: argparse.Namespace, names: Sequence[str]
) -> None:
    """Put the earlier results by plant into `earlier`, and those to run into `plants`."""
    options.earlier = {}
    for path in options.sources:
        try:
            written = json.loads(path.read_text(encoding="utf-8"))
            if written["program"] != parser.prog:
                raise ValueError(f"it is from {written['program']}")
            options.earlier |= written["plants"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            parser.error(f"{path} is no --json file of this program ({error})")
    if options.show and (options.plants or not options.earlier):
        parser.error("--show needs --from, and takes no plants")
    missing = [] if options.show else [name for name in names if name not in options.earlier]
    options.plants, options.program = list(dict.fromkeys(options.plants or missing)), parser.prog
    if options.json:
        try:
            check_result_path(options.json)
        except InputError as refusal:
            parser.error(str(refusal))


def save(options: argparse.Namespace, results: dict[str, Any]) -> None:
    """JSON has no NaN, so that becomes null."""
    if options.json:
        plain = json.loads(json.dumps(results), parse_constant=lambda name: None)
        text = json.dumps({"program": options.program} | plain, indent=1)
        write_result(options.json, (text + "\n").encode())
