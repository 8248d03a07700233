"""Each example finds its known optimum, or at least runs. Each paper's script runs in its quick mode."""

import re
import runpy
from types import SimpleNamespace

import pytest
from helpers import ROOT

PAPERS = ROOT / "examples" / "papers"
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
OPTIMA = {
    "order_quantity": {"loaves": 105},
    "inside_a_milp": {"load_hours": 95},
    "two_stage": {"capacity": 128},
    "chance_constraint": {"stock": 126},
    "outside_program": {"x[0]": 2},
    "full_plates": {"x[0]": 1.5},
    "job_queue": {"heat": 65},
    "prior_runs": {"speed": 4},
}


@pytest.fixture
def paper(monkeypatch, capsys, tmp_path):
    """Runs a paper's script in its quick mode, and gives what it printed."""
    monkeypatch.syspath_prepend(PAPERS)
    monkeypatch.chdir(tmp_path)

    def paper(name, *arguments):
        runpy.run_path(str(PAPERS / f"{name}.py"))["main"](["--quick", *arguments])
        assert "--plot" not in arguments or (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        printed = capsys.readouterr().out
        assert "nan" not in printed
        return printed

    return paper


@pytest.mark.slow
@pytest.mark.parametrize("call", ["strong_x --plot plot.png", "strong_x --readings", "digarsm --plot plot.png"])
def test_the_quick_mode_prints_a_table(call, paper):
    rows = [line for line in paper(*call.split()).splitlines() if " | " in line]
    assert len(rows) > 2
    assert all(re.search(r"\| \d", row) for row in rows[1:])


@pytest.mark.slow
def test_the_script_of_automated_rsm(paper):
    printed = paper("automated_rsm", "--plot", "plot.png")
    assert set(re.findall(r"Table (\w+),", printed)) == {"4", "6", "7a", "7b", "7c", "8a", "8b", "8c"}


@pytest.mark.slow
def test_the_script_of_strong_ls(paper):
    assert len(re.findall(r"%  .*\(.*\)\n", paper("strong_ls", "table", "--plot", "plot.png"))) == 6
    assert "constant deviation 10" in paper("strong_ls", "constant")
    assert "profitable variant" in paper("strong_ls", "assembly", "--plot", "plot.png")
    assert "common streams" in paper("strong_ls", "readings")


def test_a_convergence_plot_shows_no_decision_before_its_runs_were_made():
    history = [SimpleNamespace(nfev=10, x=[1]), SimpleNamespace(nfev=25, x=[2])]
    decisions_at = runpy.run_path(str(PAPERS / "convergence.py"))["decisions_at"]
    held = decisions_at([0, 9, 10, 24, 25, 30], SimpleNamespace(history=history, x=[3]), [0])
    assert [x[0] for x in held] == [0, 0, 1, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_runs_and_finds_its_optimum(script, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert (printed := capsys.readouterr().out)
    assert "Warning" not in printed
    for variable, value in OPTIMA.get(script.stem, {}).items():
        assert float(re.findall(rf"{re.escape(variable)} +([\d.]+)", printed)[-1]) == pytest.approx(value, rel=0.1)


def test_the_index_has_every_example():
    index = (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    assert [script.name for script in SCRIPTS if f"({script.name})" not in index] == []
