"""Plots, the report and the exports show the result's own numbers."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, bowl, bowl_mean, load
from numpy.testing import assert_array_equal

import pyrsm
from pyrsm.cli import main

NASTY = "<script>alert(1)</script> $\\frac$ 在庫"


@pytest.fixture(scope="module")
def result():
    return pyrsm.minimize(bowl, [3, 4], budget=300, seed=1)


def drawn(figure):
    figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_the_progress_plot_has_the_history_and_its_band(result):
    figure = result.plot()
    assert_array_equal(drawn(figure)["the search's own estimate"], [(e.nfev, e.fun) for e in result.history])
    assert "± 2 standard errors" in figure.axes[0].get_legend_handles_labels()[1]


def test_every_methods_result_plots_and_knows_its_start(method):
    result = pyrsm.minimize(bowl, [3, 4], budget=200, seed=1, method=method)
    assert drawn(result.plot())
    assert result.start.mean == pytest.approx(bowl_mean(np.array([3, 4])), abs=2.5)


def test_a_two_stage_plot_has_both_bounds():
    lines = drawn(pyrsm.solve(load("farmer")["model"]).plot())
    upper, lower = lines["best decision so far"][:, 1], lines["bound from the scenarios in hand"][:, 1]
    known = np.isfinite(lower)
    assert known.any()
    assert np.all(lower[known] <= -108390 + 0.2)
    assert np.all(upper >= -108390 - 0.2)


def test_each_variables_path(result):
    figure = result.plot_path(["x[1]"])
    assert [panel.get_title() for panel in figure.axes] == ["x[1]"]
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), [*(entry.x[1] for entry in result.history), result.x[1]])
    with pytest.raises(ValueError, match="no variable 'y'"):
        result.plot_path(["y"])


@pytest.mark.parametrize(("factors", "panels"), [(1, 1), (2, 2), (3, 4)])
def test_contours_for_each_pair_of_factors(factors, panels):
    runs = pyrsm.designs.central_composite([NASTY[:-3], "b", "c"][:factors], seed=1)
    runs["y"] = (runs**2).sum(axis=1) + np.random.default_rng(0).normal(0, 0.1, len(runs))
    fit = pyrsm.fit_surface(runs, "y")
    figure = fit.plot()
    figure.draw_without_rendering()
    assert len(figure.axes) == panels
    assert figure.axes[0].get_xlabel() == NASTY[:-3]
    assert "<script>" not in fit._repr_html_()


def test_exports(result):
    frame = result.to_frame()
    assert_array_equal(frame[["x[0]", "x[1]"]], [entry.x for entry in result.history])
    assert frame.loc[result.nit, "nfev"] == result.history[-1].nfev
    assert json.loads(result.to_json())["x"] == result.x.tolist()
    assert f"{result.x[0]:.6g}" in result._repr_html_()


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_the_report_stands_alone_and_names_stay_text(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        f"""import pyomo.environ as pyo, pyrsm
model = m = pyo.ConcreteModel({NASTY!r})
m.x = pyo.Var([{NASTY!r}], initialize=3, bounds=(0, 5))
m.sim = pyrsm.Simulation(lambda x, rng: x[0] + rng.normal(0, 0.1), inputs=[m.x])
m.limit = pyo.Constraint([{NASTY!r}], rule=lambda m, _: m.sim.mean <= 4)
m.most = pyo.Objective(expr=10 * m.sim.mean, sense=pyo.maximize)
""",
        encoding="utf-8",
    )
    assert (
        main(
            [
                "solve",
                str(tmp_path / "mine.py"),
                "--budget",
                "200",
                "--seed",
                "1",
                "--report",
                str(tmp_path / "out.html"),
            ]
        )
        == 0
    )
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert page.text.count("<script>alert(1)</script>") >= 4
    assert [source[:5] for source in page.sources] == ["data:"] * 3
    assert "at most 4" in page.text
    assert float(re.search(r"gain over the start (\S+)", page.text)[1]) == pytest.approx(9.7, abs=2.5)


def test_a_report_that_cannot_be_written_is_refused_before_the_runs(tmp_path, capsys):
    assert main(["solve", str(ROOT / "models" / "inventory.py"), "--report", str(tmp_path / "no" / "out.html")]) == 2
    assert capsys.readouterr().out == ""


def test_the_report_opens_in_plain_words_and_sets_the_start_beside_the_answer(tmp_path):
    m = pyo.ConcreteModel()
    m.staff = pyo.Var(within=pyo.Integers, bounds=(1, 6), initialize=6)
    m.sim = pyrsm.Simulation(
        lambda n, rng: [rng.normal(12 / n, 0.3), n / 2], inputs=[m.staff], outputs=["wait", "idle"]
    )
    m.service, m.wages = pyo.Constraint(expr=m.sim.mean["wait"] <= 3.5), pyo.Objective(expr=70 * m.staff)
    result = pyrsm.solve(m, budget=300, seed=1)
    words = " ".join(Page(result.to_html(path := tmp_path / "out.html")).text.split())
    assert "found is staff = 4. Its objective, 'wages', is exactly 280, against 420 at the start." in words
    assert all(own in words for own in ("staff 6 4", "mean of idle 3", "staff = 5 70", "-70; breaks service"))
    assert result.to_html(path) == path.read_text(encoding="utf-8")
    path.write_text("mine")
    with pytest.raises(ValueError, match=r"out\.html"):
        result.to_html(path)
    assert path.read_text() == "mine"
