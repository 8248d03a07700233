"""Standard errors, the analysis of variance and canonical analysis, against SciPy and surfaces that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pyrsm.surfaces import designs
from pyrsm.surfaces.canonical import canonical_analysis
from pyrsm.surfaces.inference import anova, least_squares
from pyrsm.surfaces.regression import Surface, fit, polynomial_terms

# A central composite design in two blocks.
CUBE, ARMS = [[-1, -1], [-1, 1], [1, -1], [1, 1]], [[1.414, 0], [-1.414, 0], [0, 1.414], [0, -1.414]]
POINTS, BLOCKS = np.array(CUBE + [[0, 0]] * 6 + ARMS), np.repeat([0, 1], 7)
PEAK, BENDS = np.array([0.4, -0.2]), np.array([[-1, 0.5], [0.5, -3]])
MEANS = 50 - 4 * BLOCKS + np.sum((POINTS - PEAK) @ BENDS * (POINTS - PEAK), axis=1)
YIELD = MEANS + np.random.default_rng(0).normal(0, 0.2, 14)


def test_the_sums_of_squares_are_those_of_nested_fits():
    def left_by(*columns):
        return np.linalg.lstsq(np.column_stack(columns), YIELD, rcond=None)[1][0]

    ones, cells = np.ones(14), np.unique(np.column_stack([POINTS, BLOCKS]), axis=0, return_inverse=True)[1].ravel()
    level, plane, curved = (left_by(ones, BLOCKS, *terms) for terms in ([], [POINTS], [polynomial_terms(POINTS, 2)]))
    pure, found = left_by(np.eye(10)[cells]), anova(POINTS, YIELD, 2, BLOCKS)
    parts = found.first_order, found.second_order, found.regression, found.pure_error
    assert_allclose([part.squares for part in parts], [level - plane, plane - curved, level - curved, pure])
    assert found.lack_of_fit_test.pvalue == pytest.approx(stats.f.sf((curved - pure) / 3 / (pure / 4), 3, 4))
    assert found.r_squared == pytest.approx(1 - curved / left_by(ones))


def test_a_known_peak_is_found_through_the_blocks():
    found = least_squares(np.column_stack([np.ones(14), BLOCKS, polynomial_terms(POINTS, 2)]), MEANS)
    assert_allclose(found.coefficients, [50 + PEAK @ BENDS @ PEAK, -4, *(-2 * BENDS @ PEAK), -1, 1, -3])
    shape = canonical_analysis(fit(POINTS, MEANS, np.ones(14), BLOCKS, 2))
    assert shape.kind == "maximum"
    assert_allclose(shape.eigenvalues, np.linalg.eigvalsh(BENDS)[::-1])
    assert_allclose(shape.stationary_point, PEAK)


def test_a_line_agrees_with_scipy():
    x, y = np.random.default_rng(1).normal(size=(2, 12))
    ours, theirs = least_squares(np.column_stack([np.ones(12), x]), y), stats.linregress(x, y)
    assert_allclose(ours.coefficients, [theirs.intercept, theirs.slope])
    assert_allclose(ours.stderr, [theirs.intercept_stderr, theirs.stderr])
    analysis = anova(x[:, None], y, 1)
    assert analysis.significance_test.pvalue == pytest.approx(theirs.pvalue)
    assert np.isnan(analysis.lack_of_fit_test.pvalue)  # no point is repeated


def test_terms_that_a_design_cannot_tell_apart_are_marked():
    found = least_squares(np.column_stack([np.ones(7), polynomial_terms(POINTS[:7], 2)]), YIELD[:7])
    assert found.estimable.tolist() == [True, True, True, False, True, False]
    assert np.isnan(found.stderr).tolist() == (~found.estimable).tolist()
    assert found.residual.freedom == 2


def test_crossed_blocks_give_the_paired_t_test():
    rng = np.random.default_rng(2)
    runs = rng.normal(size=(2, 6)) + 100 * rng.normal(size=6)
    analysis = anova(np.repeat([[-1.0], [1.0]], 6, axis=0), runs.ravel(), 1, np.tile(np.arange(6), 2), crossed=True)
    assert analysis.regression.against(analysis.pure_error).pvalue == pytest.approx(stats.ttest_rel(*runs).pvalue)


@pytest.mark.parametrize("crossed", [False, True])
def test_the_lack_of_fit_test_has_its_level(crossed):
    rng, points, blocks = np.random.default_rng(3), np.tile(designs.central_composite(2), (2, 1)), np.repeat([0, 1], 9)
    samples = np.sum(points**2, axis=1) + rng.normal(size=(200, 18)) + 50 * crossed * blocks
    found = [anova(points, y, 2, blocks * crossed, crossed).lack_of_fit_test.pvalue for y in samples]
    assert stats.kstest(found, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rounding_is_not_taken_for_an_effect(offset):
    exact = offset + 0.1 * POINTS[:, 0] + 0.3 * POINTS[:, 1] ** 2
    assert anova(POINTS, exact, 1).lack_of_fit_test.pvalue == 0
    assert anova(POINTS, exact, 2).lack_of_fit_test.pvalue == 1
    assert anova(POINTS, np.full(14, offset + 0.1), 2).significance_test.pvalue == 1


@pytest.mark.parametrize(
    ("bends", "kind", "curves_up"),
    [([2, 1], "minimum", True), ([2, -1], "saddle", False), ([2, 0], "ridge", True), ([0, 0], "ridge", False)],
)
def test_the_canonical_form_is_the_same_surface(bends, kind, curves_up):
    surface = Surface(3.0, np.array([1.0, -2]), np.diag(bends)).composed(np.array([[0.6, 0.8], [-0.8, 0.6]]))
    shape, z = canonical_analysis(surface), np.array([0.3, 1.7])
    w = (z - shape.stationary_point) @ shape.axes
    assert (shape.kind, shape.curves_up) == (kind, curves_up)
    assert shape.value + shape.slopes @ w + shape.eigenvalues @ w**2 == pytest.approx(surface(z))


@pytest.mark.parametrize("factors", range(1, 11))
def test_the_full_factorial_has_every_corner(factors):
    design = designs.full_factorial(factors)
    assert len(np.unique(design, axis=0)) == len(design) == 2**factors
    assert set(design.ravel()) == {-1, 1}
