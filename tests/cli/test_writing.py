"""What the command writes replaces none of the user's data, and appears whole or not at all."""

import os

import pandas as pd
import pytest

from pyrsm.cli import main, tables
from pyrsm.errors import UsageError
from pyrsm.report import page
from pyrsm.report.markup import is_report
from pyrsm.report.writing import Destination

MODEL = """import pathlib, pyomo.environ as pyo, pyrsm
def simulate(x, rng):
    pathlib.Path("log.txt").write_text("ran")
    return (x - 2) ** 2
model = m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=3)
m.sim = pyrsm.Simulation(simulate, inputs=[m.x])
m.cost = pyo.Objective(expr=m.sim.mean)
"""
SOLVE = ["solve", "shop.py", "--budget", "20", "--seed", "1", "--method", "nelder-mead"]
RELEASED = (
    b'<!doctype html>\r\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width,'
    b' initial-scale=1"><title>a &lt; b</title><style>\r\nbody { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; '
    b"background: white; max-width: 54rem; margin: 2rem auto;"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_image", lambda *_: "")  # drawing is slow
    (tmp_path / "shop.py").write_text(MODEL)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("option", ["--report", "--save-runs"])
@pytest.mark.parametrize(
    "name", ["data.csv", "mine.html", "shop.py", "new.jsonl", ".", "no/out", "shop.py/x", "n" * 300]
)
def test_a_bad_path_is_refused_before_the_first_run(folder, capsys, option, name):
    (folder / "data.csv").write_text("Time,Yield\n80,80.5\n")
    (folder / "mine.html").write_bytes(RELEASED.partition(b"<style>")[0] + b"</head><body>My notes on pyrsm")
    before = contents(folder)
    assert main([*SOLVE, "--journal", "new.jsonl", option, name]) == 2
    assert f"'{name}'" in capsys.readouterr().err
    assert contents(folder) == before


def test_a_report_replaces_an_earlier_one(folder):
    (path := folder / "out.html").write_bytes(RELEASED)
    main([*SOLVE, "--report", "out.html"])
    assert b"The decision" in path.read_bytes()
    Destination(path, "report", is_report).write(b"next")
    assert path.read_bytes() == b"next"


def test_what_the_solve_itself_wrote_is_kept_and_so_are_the_runs(folder, monkeypatch):
    monkeypatch.setattr(tables, "SHEET_ROWS", 5)
    main([*SOLVE, "--report", "log.txt", "--save-runs", "runs.xlsx"])
    found = contents(folder)
    assert found["log.txt"] == b"ran"
    assert is_report(found["log-2.txt"])
    runs = pd.read_csv("runs.csv")
    assert runs.output.tolist() == pytest.approx(((runs.x - 2) ** 2).tolist())


def test_a_full_disk_leaves_the_earlier_report(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "out.html").write_bytes(RELEASED)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(UsageError, match="No space left"):
        Destination(path, "report", is_report).keep(b"next")
    assert contents(tmp_path) == {"out.html": RELEASED}


@pytest.mark.skipif(os.name == "nt", reason="links and modes as on POSIX")
def test_a_link_a_mode_and_a_pipe_stay_what_they_are(tmp_path):
    (path := tmp_path / "out.html").write_bytes(RELEASED)
    path.chmod(0o600)
    (link := tmp_path / "latest.html").symlink_to(path)
    Destination(link, "report", is_report).write(b"next")
    assert (link.is_symlink(), path.read_bytes(), path.stat().st_mode & 0o777) == (True, b"next", 0o600)
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        Destination(pipe, "report", is_report).write(b"next")
        assert reader.read() == b"next"
