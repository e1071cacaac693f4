"""Runs the manual's snippets, and keeps its reference and the code in step.

.ci/run also builds the site, which fails on a broken anchor or a page outside the navigation.
"""

import inspect
import os
import re
import sys
from functools import cached_property
from pathlib import Path

import pytest
from support import ROOT, run

from forestep import bridges, gen, runtime, study
from forestep.runtime.reasons import REASONS
from forestep.runtime.sizes import LIMITS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
RESULTS_AND_ERRORS = ("Step", "Plan", "Run", "Estimate", "Target", "InputError", "BuildError")
BLOCK = re.compile(r'^```(\w+)(?: title="(\S+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gen, runtime, study, bridges)
    for name in module.__all__
}


def text(page):
    return Path(ROOT, page).read_text(encoding="utf-8")


def quoted(page):
    return set(re.findall(r"`(\w+)`", text(page)))


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path):
    """In order, in one folder; a page's Python blocks are one program."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}}
    program, blocks = "", BLOCK.findall(text(page))
    assert 2 * len(blocks) == text(page).count("```"), "a fence of another form would not run"
    for language, file, code in blocks:
        if file:
            (tmp_path / file).write_text(code, encoding="utf-8")
        elif language == "python":
            program += code
        elif ".venv" not in code:  # .ci/run does the installing
            run("sh", "-ec", code, **options)
    assert "Warning" not in run(sys.executable, "-c", program, **options)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_code_points_to_pages_that_exist():
    folders = ("runtime", "gen", "study", "plants", "bridges", "cli", "benchmarks", "tests")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*")]
    code = "".join(text(path) for path in files if path.suffix in (".py", ".c", ".h", ".j2"))
    pages = set(re.findall(r"docs/\w+\.md", code))
    assert pages and [page for page in pages if not (ROOT / page).exists()] == []


def test_every_public_name_is_in_the_reference():
    assert PUBLIC.keys() - set(re.findall(r"(?m)^::: (\S+)$", text("docs/python.md"))) == set()


def unexplained(function, *others):
    """The arguments that neither its docstring nor one of the others' names."""
    words = set(re.findall(r"\w+", " ".join(each.__doc__ or "" for each in (function, *others))))
    return set(inspect.signature(function).parameters) - words - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_explain_every_member_and_argument(name):
    """The reference shows only what has a docstring."""
    item = PUBLIC[name]
    assert item.__doc__ and not item.__doc__.startswith(f"{item.__name__}(")  # a dataclass's own
    if item.__name__ not in RESULTS_AND_ERRORS:
        assert not unexplained(item, *[gen.generate] * (item in (gen.design, gen.export)))
    for key, member in vars(item).items() if item is not runtime.Settings else ():  # not shown
        member = getattr(item, key) if isinstance(member, classmethod) else member
        is_property = isinstance(member, property | cached_property)
        if not key.startswith("_") and (is_property or inspect.isroutine(member)):
            assert member.__doc__, key
            assert is_property or not unexplained(member, item), key


def test_every_c_function_error_fault_and_result_is_documented():
    header = text("gen/codegen/templates/solver.h.j2")
    functions = set(re.findall(r"n \}\}_(\w+)\(", header))
    errors = re.findall(r"N \}\}_(\w+)", re.search(r"(?s)A wrong call.*?_error;", header)[0])
    faults = re.findall(r"N \}\}_(FAULT_\w+)", header)
    result = re.search(r"(?s)typedef struct \{.*?_result;", header)[0]
    result = re.sub(r"(?s)/\*.*?\*/|\[.*?\]|\{\{ n \}\}_result", "", result)
    members = re.findall(r"(\w+)[,;]", result)
    assert "restore" in functions and "OTHER_SOLVER" in errors and "price" in members and faults
    assert {*functions, *errors, *faults, *members} - quoted("docs/c.md") == set()


def test_every_status_and_reason_is_documented():
    statuses = re.findall(r'return "([a-z_]+)";', text("runtime/c/api/entry.c"))[:-1]
    assert len(statuses) == 11
    assert set(statuses) - quoted("docs/statuses.md") == set()
    assert REASONS.keys() - quoted("docs/horizon.md") == set()


def test_every_size_limit_is_documented():
    rows = text("docs/python.md").lower()
    assert [w for w, (most, _) in LIMITS.items() if f"| {w} | {most:,} |" not in rows] == []


def test_every_example_is_in_the_gallery():
    page, names = text("docs/gallery.md"), [path.stem for path in (ROOT / "examples").glob("*.py")]
    wanted = [f"gallery/{name}.png" for name in names]
    wanted += [f'--8<-- "examples/{name}.py"' for name in names]
    assert [each for each in wanted if each not in page] == []
