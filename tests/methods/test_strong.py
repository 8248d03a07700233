"""STRONG and STRONG-X follow their papers. The tests play the driver, and look at the runs asked for."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import TARGET, bowl, never
from numpy.testing import assert_allclose
from scipy import stats

import pyrsm
from pyrsm.methods import Strong, StrongX
from pyrsm.methods.selection.differences import paired_difference, welch_difference
from pyrsm.modeling.from_scipy import compile_function
from pyrsm.run.budget import Budget
from pyrsm.run.protocol import Batch, Randomness, Responses, Session


class Driver:
    """Starts at the origin in raw units. Each pass of a method is a design and then a test."""

    def __init__(self, options, size=3, runs=10**5, **settings):
        problem, _ = compile_function(never, np.zeros(size), None, (), False)
        self.session, self.rng = (
            Session(Budget(runs), Randomness(np.random.default_rng(1)), None),
            np.random.default_rng(2),
        )
        self.search = options(scale=1, **settings).search(problem, self.session)
        self.request, self.centre = next(self.search), problem.start

    def reply(self, values):
        batch = self.request
        self.session.budget.charge(len(values))
        self.request = self.search.send(Responses(np.reshape(values, (-1, 1)), np.zeros(0)))
        while not isinstance(self.request, Batch):
            self.centre, self.request = self.request.x, next(self.search)
        return batch

    def design(self):
        """Answer with a slope of one along the first axis; return the radius, the points and the replications."""
        centre, points = self.centre, self.request.points
        self.reply(points[:, 0] + 1e-6 * self.rng.normal(size=len(points)))
        distinct = np.unique(points, axis=0)
        return round(np.linalg.norm(points - centre, axis=1).max(), 6), len(distinct), len(points) // len(distinct)

    def test(self, ratio, noise=1e-4):
        """Answer so that the ratio test sees this ratio; return the runs at the centre and at the candidate."""
        steps = self.request.points[:, 0] - self.centre[0]
        moved = steps != 0
        values = ratio * steps
        values[moved] += noise * np.linspace(-1, 1, moved.sum())
        self.reply(values)
        return int((~moved).sum()), int(moved.sum())


@pytest.mark.parametrize("options", [Strong, StrongX])
@pytest.mark.parametrize(("ratio", "radius", "centre"), [(0.005, 1.8, 0), (0.2, 2, -2), (0.5, 2.22, -2)])
def test_the_ratio_test_in_stage_one(options, ratio, radius, centre):
    driver = Driver(options)
    assert driver.design() == (2, 4, 2)
    assert driver.test(ratio) == (3, 3)
    assert driver.centre[0] == pytest.approx(centre, abs=1e-4)
    assert driver.design() == (radius, 4, 2)


@pytest.mark.parametrize(("options", "moves"), [(Strong, False), (StrongX, True)])
def test_only_strong_asks_for_a_significant_reduction(options, moves):
    driver = Driver(options, **({"significance": 0.05} if options is Strong else {}))
    driver.design()
    driver.test(ratio=1, noise=10)
    assert driver.centre.any() == moves


def test_the_significance_level_shrinks():
    # A gain of 2 with this noise has t = 1 on 2 degrees of freedom, so p = 0.21.
    driver, moves = Driver(Strong, significance=0.5, significance_decay=0.5, expand_ratio=0.99), []
    for _ in range(3):
        before = driver.centre
        driver.design()
        driver.test(ratio=0.9, noise=1.8 * math.sqrt(3))
        moves.append(driver.centre[0] < before[0])
    assert moves == [True, True, False]


@pytest.mark.parametrize("options", [Strong, StrongX])
def test_stage_two_begins_at_the_threshold(options):
    driver, seen = Driver(options), []
    for _ in range(6):
        seen.append(driver.design()[:2])
        driver.test(-1)
    assert seen == [(round(2 * 0.9**k, 6), 4) for k in range(5)] + [(round(2 * 0.9**5, 6), 8 + 6 + 1)]


@pytest.mark.parametrize("options", [Strong, StrongX])
def test_the_inner_loop_grows_the_samples_and_then_restores_the_radius(options):
    driver = Driver(options, initial_radius=1)
    _, _, gradient_sample = driver.design()
    sample, _ = driver.test(-1)
    for loop in range(3):
        radius, _, added = driver.design()
        assert radius == pytest.approx(0.9**loop)
        assert gradient_sample + added >= (1 / 0.9**2 + 1) * gradient_sample
        topped_up, at_candidate = driver.test(-0.5 / (loop + 1) if loop < 2 else 0.5)
        assert sample + topped_up == at_candidate >= (1 / 0.9**4 + 1) * sample
        gradient_sample, sample = gradient_sample + added, at_candidate
    assert driver.centre[0] == pytest.approx(-0.81, abs=1e-4)
    assert driver.design() == (1.11, 15, 2)


@pytest.mark.parametrize(("options", "returns"), [(Strong, True), (StrongX, False)])
def test_only_strong_returns_to_an_earlier_candidate(options, returns):
    driver = Driver(options, initial_radius=1)
    driver.design()
    earlier = driver.request.points[-1]
    driver.test(0.001)
    driver.design()
    driver.test(-1)
    assert np.all(driver.request.points == earlier) == returns
    if returns:
        driver.test(1)
        assert_allclose(driver.centre, earlier)


def test_a_gain_with_no_spread_in_a_noisy_response_gets_more_runs():
    driver = Driver(Strong)
    driver.design()
    assert driver.test(1, noise=0) == (3, 3)
    assert not driver.centre.any()
    driver.test(-5)  # the rare event shows
    assert not driver.centre.any()


def test_a_start_that_is_far_too_small_does_not_crawl():
    result = pyrsm.minimize(bowl, [0.01, 4], method="strong", seed=1)
    assert_allclose(result.x, TARGET, atol=0.15)


def test_the_sample_size_schedule():
    driver, sizes = Driver(StrongX), []
    for _ in range(11):
        driver.design()
        sizes.append(driver.test(0.2)[1])
    assert sizes == [3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 15]


def test_dt_shrinks_the_radius_whatever_happens():
    driver = Driver(StrongX, diminishing_radius=True)
    for iteration, ratio in enumerate([1, 1, -1, -1, 1], start=1):
        assert driver.design()[0] == pytest.approx(1 / (0.5 * iteration), abs=1e-6)
        driver.test(ratio)


def test_nd_draws_as_many_points_from_inside_the_region():
    lengths = np.linalg.norm(np.unique(Driver(StrongX, size=7, random_designs=True).request.points, axis=0), axis=1)
    assert len(set(lengths.round(6))) == 8
    assert lengths.max() <= 2


@pytest.mark.parametrize(("common", "streams"), [(True, 2), (False, 8)])
def test_a_design_shares_its_streams_and_the_test_gets_fresh_ones(common, streams):
    driver = Driver(Strong, common_random_numbers=common)
    in_design = set(driver.request.streams)
    driver.design()
    assert len(in_design) == streams
    assert len(set(driver.request.streams) - in_design) == (3 if common else 6)


def test_a_composite_design_that_is_too_dear_gives_way_to_a_first_order_one():
    assert Driver(Strong, size=200, runs=2000, initial_radius=1).design() == (1, 256, 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_t_tests_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    centre, candidate = rng.normal(1, 1, 8), rng.normal(0, 3, 8)
    paired = stats.ttest_rel(centre - 0.1, candidate, alternative="greater")
    welch = stats.ttest_ind(centre - 0.1, candidate, equal_var=False, alternative="greater")
    for ours, theirs in ((paired_difference, paired), (welch_difference, welch)):
        assert ours(centre, candidate).exceeds(0.1, theirs.pvalue + 1e-6)
        assert not ours(centre, candidate).exceeds(0.1, theirs.pvalue - 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        Strong(cauchy_step=True),
        Strong(common_random_numbers=False),
        Strong(scale=[0.3, 0.5], design_replications=1),
        StrongX(random_designs=True),
        StrongX(diminishing_radius=True, scale=1),
    ],
)
def test_every_variant_solves_a_bounded_problem(options):
    result = pyrsm.minimize(bowl, [3, 4], bounds=[(1.5, 9), (0, 9)], method=options, seed=1)
    assert_allclose(result.x, [1.5, TARGET[1]], atol=0.15)


@pytest.mark.parametrize("options", [Strong, StrongX])
def test_the_published_method_steps_to_the_cauchy_point_in_raw_units(options):
    def valley(x, rng):
        return x[0] ** 2 + 10 * x[1] ** 2

    result = pyrsm.minimize(valley, [0.5, 0.1], method=options.published(initial_radius=1), budget=100, seed=1)
    slope = np.array([1, 2])
    assert_allclose(result.history[0].x, [0.5, 0.1] - slope * (slope @ slope) / (slope**2 @ [2, 20]))


def test_options_are_checked_and_frozen():
    with pytest.raises(ValueError, match="shrink_factor must be a number between 0 and 1"):
        Strong(shrink_factor=1.5)
    with pytest.raises(ValueError, match="there are 2 variables"):
        pyrsm.minimize(never, [1, 1], method=StrongX(scale=[1, 2, 3]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        Strong().initial_radius = 3
