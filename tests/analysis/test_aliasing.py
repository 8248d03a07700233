"""A design that cannot estimate a full quadratic gets the terms that it can, and is told of the rest."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pyrsm
from pyrsm import designs


def grid(**levels):
    return pd.DataFrame(product(*levels.values()), columns=list(levels), dtype=float)


def reduced(runs, responses, **options):
    with pytest.warns(UserWarning, match="cannot estimate"):
        return pyrsm.fit_surface(runs.assign(y=responses), "y", **options)


def printed(fit):
    return " ".join(str(fit).split())


TWO = (-1, 1)
CUBE = grid(A=TWO, B=TWO, C=TWO)


def test_a_two_level_factorial_gives_its_interactions():
    runs = pd.concat([CUBE, CUBE])
    fit = reduced(runs, 50 + 3 * runs.A - 9 * runs.A * runs.B + runs.C + np.repeat([0.1, -0.1], 8))
    expected = {"Intercept": 50, "A": 3, "B": 0, "C": 1, "A:B": -9, "A:C": 0, "B:C": 0}
    assert fit.coefficients == pytest.approx(expected, abs=1e-9)
    assert list(fit.stderr.values()) == pytest.approx([np.sqrt(0.16 / 9 / 16)] * 7)
    assert fit.anova.df.to_dict() == {
        "first order": 3,
        "second order": 3,
        "residual": 9,
        "lack of fit": 1,
        "pure error": 8,
    }
    assert fit.aliases == json.loads(fit.to_json())["aliases"] == {f"{name}^2": {"Intercept": 1} for name in "ABC"}
    assert "Intercept + A^2 + B^2 + C^2" in printed(fit)
    assert (fit.kind, fit.stationary_point) == (None, None)
    assert fit.optimum(maximize=True) == pytest.approx({"A": 1, "B": -1, "C": 1}, abs=1e-6)
    assert pickle.loads(pickle.dumps(fit)).predict([1, -1, 1]).mean == pytest.approx(63)


def test_centre_points_show_curvature_but_give_it_to_no_factor():
    runs = pd.concat([grid(A=TWO, B=TWO), grid(A=[0], B=[0] * 4)])
    fit = reduced(runs, 9 + runs.A * runs.B - 2 * runs.B**2 + np.array([0, 0, 0, 0, 0.1, -0.1, 0.1, -0.1]))
    assert fit.coefficients == pytest.approx({"Intercept": 8, "A": 0, "B": 0, "A:B": 1}, abs=1e-9)
    assert fit.aliases == {"A^2": {"Intercept": 0.5}, "B^2": {"Intercept": 0.5}}
    assert fit.lack_of_fit.statistic == pytest.approx(
        (4 * 4 / 8 * 2**2) / (0.04 / 3)
    )  # the textbook's test of curvature


def test_a_factor_at_three_levels_keeps_its_square():
    runs = grid(A=TWO, B=(-1, 0, 1))
    fit = reduced(runs, runs.A - 2 * runs.B**2)
    assert (fit.coefficients["B^2"], list(fit.aliases)) == (pytest.approx(-2), ["A^2"])


def test_a_half_fraction_names_its_chains():
    runs = CUBE.assign(D=-CUBE.A * CUBE.B * CUBE.C)
    fit = reduced(runs, 2 * runs.A * runs.B + 5 * runs.C * runs.D)
    assert list(fit.coefficients) == ["Intercept", *"ABCD", "A:B", "A:C", "A:D"]
    assert fit.coefficients["A:B"] == pytest.approx(2 - 5)
    assert "A:B - C:D; A:C - B:D; A:D - B:C" in printed(fit)


def test_an_interaction_gives_way_to_a_main_effect_or_a_block():
    fit = reduced(CUBE.assign(D=CUBE.A * CUBE.B, day=np.where(CUBE.A * CUBE.C > 0, "mon", "tue")), CUBE.A, block="day")
    assert fit.aliases["A:B"] == {"D": 1}
    assert fit.aliases["A:C"] == {"Intercept": 1, "day[tue]": -2}


def test_a_plackett_burman_design_is_not_filled_up_with_arbitrary_interactions():
    runs = designs.plackett_burman(dict.fromkeys("ABCDEFGH", TWO), seed=1)[list("ABCDEFGH")]
    fit = reduced(runs, 6 * runs.A * runs.B)
    assert (len(runs), list(fit.coefficients)) == (12, ["Intercept", *"ABCDEFGH"])
    assert np.abs(list(fit.aliases["A:B"].values())) == pytest.approx([1 / 3] * 6)
    assert fit.coefficients["C"] == pytest.approx(6 * fit.aliases["A:B"]["C"])


def test_a_mixture_beside_a_factor_at_two_levels():
    blends = designs.simplex_lattice(dict.fromkeys("ABC"), degree=2, seed=1)[list("ABC")]
    runs = pd.concat([blends.assign(T=-1), blends.assign(T=1)])
    fit = reduced(runs, 4 * runs.A * runs.B + runs.C * runs["T"])
    assert list(fit.aliases) == ["T^2"]
    assert [fit.coefficients["A:B"], fit.coefficients["C:T"]] == pytest.approx([4, 1])


def test_main_effects_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ValueError, match=r"cannot estimate 'A', 'B', 'C': its 4 different points.*Add runs"):
        pyrsm.fit_surface(grid(A=TWO, B=TWO).assign(C=[-2, 0, 0, 2], y=[1, 4, 2, 9]), "y")


@pytest.mark.parametrize("natural", [lambda x: 300 - 50 * x, lambda x: np.round(300 + 7 * x), lambda x: 10 ** (x + 2)])
def test_a_factor_in_two_units_is_named(natural):
    runs = designs.central_composite({"x1": TWO, "x2": TWO}, seed=1)[["x1", "x2"]]
    runs = runs.assign(Speed=natural(runs.x1), y=runs.x1 + runs.x2**2)
    with pytest.raises(ValueError, match=r"'x1' and 'Speed' change together.*factors=\['x2', 'Speed'\]") as caught:
        pyrsm.fit_surface(runs, "y")
    assert "add runs" not in str(caught.value).lower()


def test_two_units_that_only_rounding_tells_apart_get_a_warning():
    runs = designs.central_composite({"x1": TWO, "x2": TWO}, seed=1)[["x1", "x2"]]
    with pytest.warns(UserWarning, match="'x1' and 'Speed' change together"):
        pyrsm.fit_surface(runs.assign(Speed=np.round(300 + 50 * runs.x1), y=runs.x2), "y", order=1)
