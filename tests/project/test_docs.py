"""Runs the manual's snippets, and keeps its reference and the code's layout in step."""

import inspect
import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, run

from forestep import gen, runtime, study
from forestep.runtime.sizes import LIMITS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
RESULTS_AND_ERRORS = ("Step", "Plan", "Run", "Estimate", "Target", "InputError", "BuildError")
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return Path(ROOT, page).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path):
    """In order, in one folder; a page's Python blocks are one program."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}}
    program = ""
    for language, file, code in BLOCK.findall(text(page)):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            program += code
        elif ".venv" not in code:  # .ci/run does the installing
            run("sh", "-ec", code, **options)
    assert "Warning" not in run(sys.executable, "-c", program, **options)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_and_argument_is_in_the_reference():
    words = set(re.findall(r"\w+", text("docs/python.md")))
    public = {name: getattr(m, name) for m in (gen, runtime, study) for name in m.__all__}
    for kind in (gen.Problem, runtime.Controller, runtime.Step):
        public |= {name: item for name, item in vars(kind).items() if not name.startswith("_")}
    names = set(public)
    for name, item in public.items():
        if callable(item) and name not in RESULTS_AND_ERRORS:
            names |= set(inspect.signature(item).parameters) - {"self"}
    assert names - words == set()


def test_every_c_function_and_status_is_documented():
    header = text("gen/codegen/templates/solver.h.j2")
    functions = set(re.findall(r"n \}\}_(\w+)\(", header))
    assert functions - set(re.findall(r"`(\w+)`", text("docs/c.md"))) == set()
    statuses = re.findall(r'return "([a-z_]+)";', text("runtime/c/api/entry.c"))[:-1]
    assert len(statuses) == 11
    assert all(f"`{status}`" in text("docs/troubleshooting.md") for status in statuses)


def test_every_size_limit_is_documented():
    rows = text("docs/python.md").lower()
    assert [w for w, (most, _) in LIMITS.items() if f"| {w} | {most:,} |" not in rows] == []
