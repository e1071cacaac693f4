"""The commands on files that were written for acados or do-mpc."""

import importlib.util

import pytest
from support import ROOT, forestep

from forestep.bridges import from_dompc
from forestep.cli.loading import load
from forestep.gen.describe.backends import find_acados
from forestep.runtime import InputError
from forestep.study import Scenario
from forestep.study.bench.cases import Case
from forestep.study.bench.race import Rules, race

pytestmark = pytest.mark.outside
CRANE, REACTOR = ROOT / "examples/acados_crane.py", ROOT / "examples/dompc_reactor.py"
needs_acados = pytest.mark.skipif(not find_acados(), reason="forestep was built without acados")
needs_dompc = pytest.mark.skipif(not importlib.util.find_spec("do_mpc"), reason="no do-mpc")


@pytest.mark.parametrize(
    ("file", "horizon"),
    [pytest.param(CRANE, 30, marks=needs_acados), pytest.param(REACTOR, 15, marks=needs_dompc)],
    ids=["acados", "do-mpc"],
)
def test_compare_shortens_the_sources_horizon(file, horizon, tmp_path):
    code, data, errors = forestep("compare", file, "--json", "--plot", tmp_path / "both.png")
    assert code == 0, errors
    fixed, adaptive = data["fixed"], data["adaptive"]
    assert set(fixed["horizon"]) == {horizon} and min(adaptive["horizon"]) == 3
    assert adaptive["cost"] == pytest.approx(fixed["cost"], rel=5e-3)


@needs_dompc
def test_bench_gives_do_mpc_the_same_problem():
    flags = "--peers do-mpc-default --backends standalone --repeats 1 --steps 4 --json"
    code, data, errors = forestep("bench", REACTOR, *flags.split())
    assert code == 0 and "cons_check_colloc_points=False" in errors, errors
    rows = {row["solver"]: row for row in data["cases"][0]["rows"]}
    assert rows["do-mpc as it comes"]["agrees"] and "standalone adaptive" in rows


@needs_acados
@needs_dompc
def test_bench_goes_on_without_a_back_end_that_cannot_take_the_problem():
    from dompc_controllers import CONTROLLERS

    problem = from_dompc(CONTROLLERS["discrete_dae"]())
    rules = Rules(peers=[], backends=["hpipm", "acados"], repeats=1, timed_builds=False)
    result = race(Case(problem, "", Scenario(steps=2)), rules, print)
    assert [row["solver"] for row in result["rows"]] == ["hpipm"]
    assert "algebraic variable" in result["left_out"]["forestep acados"]


@needs_acados
@pytest.mark.skipif(bool(importlib.util.find_spec("acados_template")), reason="acados is installed")
def test_without_acados_a_file_may_make_a_solver_but_not_use_it(tmp_path):
    file = tmp_path / "mine.py"
    text = CRANE.read_text() + "import acados_template as a\nsolver = a.AcadosOcpSolver(ocp)\n"
    file.write_text(text)
    code, data, errors = forestep("design", file, "--json")
    assert code == 0 and data["inputs"] == ["push"] and "is not installed" in errors
    file.write_text(text + "solver.set(3, 'yref', np.zeros(5))\n")
    code, _, errors = forestep("design", file)
    assert code == 2 and "The solver's set() needs acados" in errors


def test_a_file_with_something_else_under_those_names(tmp_path):
    (file := tmp_path / "mine.py").write_text("mpc = 3")
    with pytest.raises(InputError, match=r"`mpc` in .*mine\.py is of type int"):
        load(str(file))
    file.write_text("from forestep.plants.quad_tank import problem\nmpc = ocp = 3")
    assert load(str(file))[0].name == "quad_tank"
