"""An installation without a compiler, and one without acados."""

import importlib.util
import json
import os

import numpy as np
import pytest
from support import ROOT, forestep, pendulum

from forestep.gen import generate

pytestmark = pytest.mark.outside
ZIG = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="not installed: ziglang")
COMMAND = ("-m", "forestep.cli")


@ZIG
def test_the_first_command_needs_no_compiler(tmp_path):
    words = ("compare", "williams_otto", "--noise", "--json")
    assert " ".join(words[:-1]) in (ROOT / "README.md").read_text(encoding="utf-8")
    kept = {name: os.environ[name] for name in ("HOME", "PYTHONPATH") if name in os.environ}
    code, ours, errors = forestep(*words, cwd=tmp_path, env=kept | {"PATH": str(tmp_path)})
    assert code == 0, errors
    assert (tmp_path / "williams_otto-compare.png").exists()
    usual = forestep(*words)[1]
    for run in ("fixed", "adaptive"):
        assert ours[run]["horizon"] == usual[run]["horizon"]
        np.testing.assert_allclose(ours[run]["u"], usual[run]["u"], rtol=1e-7)


@ZIG
def test_zig_builds_the_acados_back_end_and_undoes_fast_maths(monkeypatch, tmp_path):
    expected = generate(pendulum(horizon=6), backend="standalone").step([1.0, 0.0])
    monkeypatch.delenv("CC")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CFLAGS", "-O0 -ffast-math")
    step = generate(pendulum(horizon=6), backend="acados", out=tmp_path / "a b").step([1.0, 0.0])
    assert step.status == "solved"
    assert step.objective == pytest.approx(expected.objective, rel=1e-6)


def test_with_no_compiler_at_all_the_error_names_the_remedies(bare_python):
    done = bare_python(*COMMAND, "solve", "economou_cstr", lacking=["ziglang"])
    assert done.returncode == 2
    assert "Install gcc or clang" in done.stderr and "pip install ziglang" in done.stderr


@pytest.mark.parametrize("backend", ["hpipm", "acados"])
def test_a_missing_back_end_says_why(bare_python, backend):
    done = bare_python(*COMMAND, "solve", "economou_cstr", "--backend", backend)
    assert done.returncode == 2
    assert f"The {backend} back end is missing" in done.stderr and "only on Linux" in done.stderr


@ZIG
def test_without_acados_the_default_is_standalone(bare_python, without_acados, tmp_path):
    assert not list(without_acados.rglob("*.so"))
    assert bare_python(*COMMAND, "export", "economou_cstr", "--out", "c").returncode == 0
    assert "`standalone` back end" in (tmp_path / "c/README.md").read_text(encoding="utf-8")
    for name in ("LICENSE", "NOTICE.md"):
        assert (tmp_path / "c" / name).read_bytes() == (ROOT / name).read_bytes()


@ZIG
def test_without_acados_the_benchmark_leaves_it_out(bare_python, tmp_path):
    (tmp_path / "lag.py").write_text(
        "from forestep.gen import Problem\n"
        "problem = p = Problem('lag', sample_time=1.0, horizon=4)\n"
        "x, u = p.state('x', start=1.0), p.input('u', min=-0.3, max=0.3)\n"
        "p.next(x, 0.9 * x + u)\n"
        "p.minimize(x**2 + x**4 + u**2)\n"
    )
    flags = ["--steps", "4", "--repeats", "1", "--tuning", "0.1", "--peers", "acados,ipopt"]
    done = bare_python(*COMMAND, "bench", "lag.py", *flags, "--json")
    assert done.returncode == 0, done.stderr
    (case,) = json.loads(done.stdout)["cases"]
    assert {row["solver"]: row["agrees"] for row in case["rows"]} == {
        "standalone": True,
        "IPOPT": True,
    }
    assert "installed without acados" in case["left_out"]["acados SQP"]
