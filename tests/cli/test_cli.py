import dataclasses
import json
import subprocess
import sys

import pytest
from helpers import ROOT

import pyrsm
from pyrsm.cli import main

SCRIPT = """import pyomo.environ as pyo, pyrsm
def simulate(x, rng):
    {body}
def build():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.sim = pyrsm.Simulation(simulate, inputs=[{inputs}])
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m
"""


@pytest.mark.slow
def test_the_command_prints_the_decision_its_cost_and_the_interval():
    command = [sys.executable, "-m", "pyrsm", "solve", "models/inventory.py", "--budget", "200"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for word in ("reorder", "up_to", "objective", "95% interval"):
        assert word in done.stdout


def test_json_holds_the_results_fields_and_nothing_that_the_model_prints(tmp_path, capsys):
    path = tmp_path / "chatty.py"
    path.write_text(SCRIPT.format(body="print('running'); return (x - 2) ** 2 + x * rng.normal(0, 0.01)", inputs="m.x"))
    assert main(["solve", str(path), "--json", "--seed", "0", "--budget", "300", "--method", "strong-x"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(found) == [field.name for field in dataclasses.fields(pyrsm.Result)]
    assert found["values"] == {"x": pytest.approx(2, abs=0.05)}
    assert (found["seed"], list(found["history"][0])[:4]) == (0, ["x", "fun", "nfev", "nit"])
    assert found["gap"] >= 0


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (None, [], "There is no file"),
        ("m = 1", [], "defines neither model nor build()"),
        ("model = 1", [], "Expected a Pyomo model, not 1 (int)"),
        ("def build(): pass", [], "build() returned None"),
        ("def build(size): pass", [], "default values"),
        ("model = (", [], "SyntaxError"),
        ("\nimport not_installed", [], "line 2: ModuleNotFoundError"),
        (SCRIPT.format(body="return 1 / 0", inputs="m.x"), [], "line 3: ZeroDivisionError"),
        (SCRIPT.format(body="pass", inputs="m.x"), [], "Simulation 'sim' returned None"),
        (SCRIPT.format(body="pass", inputs=""), [], "line 7: Simulation 'sim' has 0 inputs"),
        (SCRIPT.format(body="pass", inputs="m.x"), ["--budget", "2"], "too small"),
        (SCRIPT.format(body="pass", inputs="m.x"), ["--method", "best"], "Unknown method"),
        (SCRIPT.format(body="pass", inputs="m.x"), ["--run-timeout", "-1"], "run_timeout must be"),
    ],
)
def test_a_mistake_is_one_short_message(tmp_path, capfd, source, flags, message):
    path = tmp_path / "mine.py"
    if source is not None:
        path.write_text(source)
    assert main(["solve", str(path), *flags]) == 2
    out, err = capfd.readouterr()
    assert out == ""
    assert message in err
    assert len(err.splitlines()) <= 2
