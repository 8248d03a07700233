"""`fit_surface`, against the values that R's rsm prints and against surfaces that are known."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyrsm
from pyrsm.cli import main

FOLDER = ROOT.parent / "shared" / "experiments"
REACTOR = {"response": "Yield", "factors": {"Time": (80, 90), "Temp": (170, 180)}, "block": "Block"}
LEVELS = {"a": (10, 20), "b": (0.1, 0.3)}
textbook = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs the textbook experiments")


def to_digits(found, printed):
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert f"{value:.{len(text.split('.')[1])}f}" == text


@textbook
def test_the_reactor():
    fit = pyrsm.fit_surface(FOLDER / "reactor.csv", **REACTOR)
    terms = ["Intercept", "Block[B2]", "Time", "Temp", "Time:Temp", "Time^2", "Temp^2"]
    to_digits(
        [fit.coefficients[term] for term in terms], "84.095427 -4.457530 0.932541 0.577712 0.125 -1.308555 -0.933442"
    )
    to_digits([fit.lack_of_fit.statistic, fit.lack_of_fit.pvalue, fit.r_squared], "0.5307 0.6851 0.9981")
    to_digits([fit.stationary_point, fit.eigenvalues], "86.86148 176.67190 -0.9233027 -1.3186949")
    assert fit.kind == "maximum"


@textbook
def test_the_reactors_first_block():
    fit = pyrsm.fit_surface(pd.read_csv(FOLDER / "reactor.csv").query("Block == 'B1'"), **REACTOR, order=1)
    to_digits(
        [fit.lack_of_fit.statistic, fit.lack_of_fit.pvalue, *fit.steepest_ascent], "95.7335 0.01034 0.8137335 0.5812382"
    )
    assert fit.kind is fit.stationary_point is None


@textbook
def test_the_helicopter():
    levels = {"A": (11.8, 13), "R": (2.26, 2.78), "W": (1, 1.5), "L": (1.5, 2.5)}
    fit = pyrsm.fit_surface(FOLDER / "helicopter.csv", "ave", levels, block="block")
    to_digits([fit.lack_of_fit.statistic, fit.lack_of_fit.pvalue], "4.6660 0.0755")
    to_digits(fit.stationary_point, "12.916426 2.434015 1.040128 1.941927")
    to_digits(fit.eigenvalues, "3.258222 -1.198324 -3.807935 -4.651963")
    assert fit.kind == "saddle"


@textbook
def test_the_emissions():
    fit = pyrsm.fit_surface(FOLDER / "emissions.csv", "CO", {"Ethanol": (0.1, 0.3), "AirFuel": (14, 16)})
    assert fit.kind == "ridge"
    assert np.linalg.norm(fit.coding.coded(fit.stationary_point)) > 5 > 1 > np.linalg.norm(fit.coding.coded(fit.crest))


def hill(u, v):
    return 50 - (u - 0.4) ** 2 - 3 * (v + 0.2) ** 2 + (u - 0.4) * (v + 0.2)


def experiment(surface=hill, noise=0.0, seed=0, design=pyrsm.designs.central_composite):
    runs = design(LEVELS, seed=1)
    errors = noise * np.random.default_rng(seed).normal(size=len(runs))
    return runs.assign(y=surface((runs.a - 15) / 5, (runs.b - 0.2) / 0.1) + errors)


@pytest.mark.parametrize(
    ("surface", "kind"),
    [
        (hill, "maximum"),
        (lambda u, v: -hill(u, v), "minimum"),
        (lambda u, v: u * v, "saddle"),
        (lambda u, v: u - (u - v) ** 2, "ridge"),
        (lambda u, v: u + v, "ridge"),
        (lambda u, v: -0.03 * u**2 - v**2, "maximum"),
    ],
)
def test_the_kind_of_surface(surface, kind):
    fit = pyrsm.fit_surface(experiment(surface), "y", LEVELS)
    assert fit.kind == kind
    assert kind in str(fit)
    assert json.loads(fit.to_json())["kind"] == kind


@pytest.mark.parametrize("factors", [LEVELS, ["a", "b"], None])
def test_the_coding_changes_neither_the_optimum_nor_a_prediction(factors):
    fit = pyrsm.fit_surface(experiment().reset_index(), "y", factors)
    assert_allclose(fit.stationary_point, [17, 0.18])
    assert fit.predict({"a": 20, "b": 0.1}).mean == pytest.approx(hill(1, -1))
    assert_allclose(fit.predict([[15, 0.2], [10, 0.3], [17, 0.18]]).mean, [hill(0, 0), hill(-1, 1), 50])


@pytest.mark.slow
def test_intervals_cover_and_the_lack_of_fit_test_keeps_its_level():
    runs, rng, hits = experiment(), np.random.default_rng(0), []
    for _ in range(300):
        fit = pyrsm.fit_surface({"a": runs.a, "b": runs.b, "y": runs.y + rng.normal(size=len(runs))}, "y", LEVELS)
        found, truth = fit.predict([20, 0.1]), hill(1, -1)
        hits.append(
            [
                found.interval[0] < truth < found.interval[1],
                found.run_interval[0] < truth + rng.normal() < found.run_interval[1],
                abs(fit.coefficients["a:b"] - 1) < stats.t.ppf(0.975, len(runs) - 6) * fit.stderr["a:b"],
                fit.lack_of_fit.pvalue > 0.05,
            ]
        )
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.045)


@pytest.mark.parametrize("descent", [False, True])
def test_the_ridge_path_is_best_on_each_circle(descent):
    fit, angles = pyrsm.fit_surface(experiment(), "y", LEVELS), np.linspace(0, 2 * np.pi, 20_000)
    for radius, row in fit.ridge_path(descent=descent).iterrows():
        around = hill(radius * np.cos(angles), radius * np.sin(angles))
        assert row.y == pytest.approx(around.min() if descent else around.max(), abs=1e-5)
        assert np.hypot((row.a - 15) / 5, (row.b - 0.2) / 0.1) == pytest.approx(radius, abs=1e-9)


def test_the_steepest_path_of_a_plane():
    fit = pyrsm.fit_surface(experiment(lambda u, v: 3 * u - 4 * v), "y", LEVELS, order=1)
    assert_allclose(fit.steepest_path([1]).loc[1, ["a", "b", "y"]], [18, 0.12, 5])
    assert_allclose(fit.ridge_path([1], descent=True).loc[1, ["a", "b", "y"]], [12, 0.28, -5])


def test_the_surface_as_a_pyomo_expression():
    runs = experiment()
    runs = pd.concat([runs.assign(day="mon"), runs.assign(day="tue", y=runs.y + 2)])
    fit, m = pyrsm.fit_surface(runs, "y", LEVELS, block="day"), pyo.ConcreteModel()
    m.x = pyo.Var(["b", "a"], initialize={"a": 20, "b": 0.1})
    assert pyo.value(fit.expression(m.x)) == pytest.approx(hill(1, -1) + 1)
    assert pyo.value(fit.expression([m.x["a"], m.x["b"]], block="tue")) == pytest.approx(hill(1, -1) + 2)
    with pytest.raises(ValueError, match="one entry for each of 'a', 'b'"):
        fit.expression([m.x["a"]])


def test_design_run_and_fit_on_the_command_line(tmp_path, capsys):
    path = str(tmp_path / "runs.csv")
    design = ["design", "central-composite", "--factors", "a=10:20", "b=0.1:0.3", "--response", "y", "-o", path]
    assert main(design) == 0
    assert (main(design), main(["fit", path, "--response", "y"])) == (2, 2)
    complaints = capsys.readouterr().err
    assert "exists" in complaints
    assert "Fill in the results" in complaints
    runs = pd.read_csv(path)
    runs["y"] = hill((runs.a - 15) / 5, (runs.b - 0.2) / 0.1).where(runs.run > 1)
    runs.to_csv(path, index=False)
    assert main(["fit", path, "--response", "y", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["stationary_point"] == pytest.approx([17, 0.18])
    assert "left out 1 row" in printed.err


def test_a_scipy_constraint_is_checked_at_the_optimum_too():
    """The function differs from its trace only at the fit's best point, where no probe falls."""
    grid = np.array([[a, b] for a in (0, 5, 10) for b in (0, 5, 10)], float)
    fit = pyrsm.fit_surface({"a": grid[:, 0], "b": grid[:, 1], "y": np.sum((grid - [8, 3]) ** 2, axis=1)}, "y")
    bump = optimize.NonlinearConstraint(lambda x: x[0] + 100 * (abs(float(x[0]) - 8) < 1e-3), -np.inf, 9)
    with pytest.raises(ValueError, match="constraints"):
        fit.optimum(constraints=[bump])
