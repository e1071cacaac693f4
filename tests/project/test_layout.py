"""Imports and includes run one way, and no module uses another's private names."""

import ast
import graphlib
import re

import pytest
from support import ROOT

# Each may use only those before it.
PYTHON = [
    "runtime",
    *("gen.describe", "gen.offline", "gen.codegen", "gen.compile", "gen"),
    *("study", "plants", "bridges", "cli"),
]
C = ["base", "model", "qp", "estimate", "ocp", "methods", "solve", "target", "control", "api"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("runtime", "gen", "study", "plants", "bridges", "cli")
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    """(module, name) for all that it takes from forestep, also within functions."""
    path = MODULES[module]
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["forestep", *package[: len(package) + 1 - node.level]] if node.level else []
            found = [".".join([*base, *filter(None, [node.module]), a.name]) for a in node.names]
        else:
            continue
        for whole in (each.removeprefix("forestep.") for each in found if each[:9] == "forestep."):
            yield (whole, "") if whole in MODULES else whole.rpartition(".")[::2]


def rank(module):
    within = [layer for layer in PYTHON if f"{module}.".startswith(f"{layer}.")]
    return PYTHON.index(max(within, key=len))


def test_python_imports_run_one_way():
    uses = {module: {used for used, _ in imports(module)} for module in MODULES}
    assert "study.plots" in uses["study.run"] and "gen.offline.design" in uses["gen.pipeline"]
    assert [(a, b) for a in uses for b in uses[a] if b not in MODULES or rank(b) > rank(a)] == []
    graphlib.TopologicalSorter(uses).prepare()  # raises on a cycle


def test_no_private_name_is_imported():
    assert [(m, name) for m in MODULES for _, name in imports(m) if name.startswith("_")] == []


@pytest.fixture(scope="module")
def sources():
    """The text of each file in a layer, without its comments."""
    paths = (ROOT / "runtime/c").glob("*/*.[ch]")
    return {p: re.sub(r"(?s)/\*.*?\*/", "", p.read_text(encoding="utf-8")) for p in paths}


def layer(path):
    return C.index(path.parent.name)


def test_c_includes_run_one_way(sources):
    uses = {
        path: {(path.parent / name).resolve() for name in re.findall(r'#include "(.*)"', text)}
        for path, text in sources.items()
    }
    assert {layer(path) for path in uses} == set(range(len(C)))
    assert set().union(*uses.values()) - uses.keys() == set(), "included from outside the layers"
    assert [(a, b) for a in uses for b in uses[a] if layer(b) > layer(a)] == []
    graphlib.TopologicalSorter(uses).prepare()


def test_c_calls_run_one_way(sources):
    """One translation unit would let a file call upwards, or in a circle, without an include."""
    definition = re.compile(r"(?m)^(?:FS_INTERNAL|static) [^;{(]*\b(fs_\w+)\([^;{]*\{")
    code = {path: text for path, text in sources.items() if path.suffix == ".c"}
    defined = {path: set(definition.findall(text)) for path, text in code.items()}
    called = {path: set(re.findall(r"fs_\w+", text)) - defined[path] for path, text in code.items()}
    uses = {a: {b for b in code if called[a] & defined[b]} for a in code}
    assert any(uses.values())
    assert [(a, b) for a in uses for b in uses[a] if layer(b) > layer(a)] == []
    graphlib.TopologicalSorter(uses).prepare()


def test_only_the_verifier_gives_a_good_status(sources):
    """Elsewhere, such a status may only be compared with."""
    given = re.compile(
        r"(?<!== )(?<!!= )(?<!case )FS_NAMED\((SOLVED|PATH_FOLLOWED|STOPPED_FEASIBLE)\)"
    )
    texts = {path.name: " ".join(text.split()) for path, text in sources.items()}
    assert [name for name, text in texts.items() if given.search(text)] == ["verify.c"]


def test_no_method_calls_another(sources):
    methods = {p: text for p, text in sources.items() if p.parent.name == "methods"}
    entries = re.findall(r"fs_exit (fs_\w+)\(", methods[ROOT / "runtime/c/methods/methods.h"])
    assert len(entries) == 5
    for entry in entries:
        assert sum(len(re.findall(rf"\b{entry}\(", text)) for text in methods.values()) == 2, entry
