"""The global search with many inputs, and where the optimum lies on a kink or beside a wall."""

import numpy as np
import pytest
from helpers import always, on_most_seeds, own_noise

import pyrsm
from pyrsm.methods.adaptive.window import Window

FEW, BEST = [4, 17, 31], np.array([0.15, 0.85, 0.3])
NORMALS, CORNER = np.array([[6.0, 3, -2], [1, -2, 1], [0.5, 0.5, 1]]), np.array([1.0, -2, 0.5])


def solved(mean, noise, start, bounds, **keywords):
    def simulate(x, rng):
        return (value := mean(x)) + noise(value) * own_noise(x, rng)

    return pyrsm.minimize(simulate, start, bounds=[bounds] * len(start), **keywords)


def shortage(x):
    excess = NORMALS @ (x - CORNER)
    return np.sum(np.maximum(20 * excess, -excess))


@pytest.mark.slow
@on_most_seeds
def test_three_inputs_that_matter_are_found_among_forty(seed):
    result = solved(lambda x: np.sum((x[FEW] - BEST) ** 2), lambda _: 0.005, [0.6] * 40, (0, 1), budget=90, seed=seed)
    assert result.x[FEW] == pytest.approx(BEST, abs=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_it_follows_kinks_with_very_unequal_slopes():
    """Three solves in ten stall, in a corner of the box or on one of the kinks."""
    found = [solved(shortage, lambda y: 0.1 + y / 20, [3.0] * 3, (-5, 5), budget=240, seed=seed) for seed in range(7)]
    left = sorted(shortage(own.x) / shortage(np.full(3, 3.0)) for own in found)
    assert left[2] < 0.003
    assert left[4] < 0.02


@pytest.mark.slow
def test_a_search_that_is_stopped_on_a_kink_goes_on_the_same_way(tmp_path):
    def stop(entry):
        if entry.nfev > 75:
            raise StopIteration

    problem = shortage, lambda _: 0.1, [3.0] * 3, (-5, 5)
    solved(*problem, budget=130, seed=1, journal=tmp_path / "runs.jsonl", callback=stop)
    resumed = solved(*problem, budget=130, seed=1, journal=tmp_path / "runs.jsonl").runs()
    whole = solved(*problem, budget=130, seed=1).runs()
    first, second = (own[own["stream"].str.contains("search")].iloc[:100, :3].to_numpy() for own in (resumed, whole))
    assert len(first) == 100
    assert np.array_equal(first, second)


def penalized(x, rng):
    """The least is 0.5, at (1, 1) on the edge of the penalty."""
    return 9999 if x.sum() > 2 else np.sum((x - 1.5) ** 2) + 0.02 * own_noise(x, rng)


@pytest.mark.slow
@on_most_seeds
def test_a_constant_penalty_is_an_edge_like_nan(seed):
    result = pyrsm.minimize(penalized, [-2, -1], budget=400, seed=seed)
    assert result.x.sum() <= 2
    assert np.sum((result.x - 1.5) ** 2) < 0.56
    assert "returned 9999 for failures" in result.message
    always(result.failures == 0)


@on_most_seeds
def test_a_constant_that_comes_by_chance_is_a_cost_and_no_penalty(seed):
    def risky(x, rng):
        return 500 if rng.random() < 0.1 else x @ x + 0.1 * own_noise(x, rng)

    assert "for failures" not in pyrsm.minimize(risky, [2, 2], budget=200, seed=seed).message


def test_a_window_stretches_along_the_best_points():
    along, across = np.random.default_rng(0).normal(size=(2, 200, 1))
    points = 0.5 + 0.1 * along * [1, 1] + 0.001 * across * [1, -1]
    window = Window.around(np.full(2, 0.5), points, points, 200)
    assert window.shares(window.coded(points)) == pytest.approx(points)
    assert window.coded(points).std(axis=0) == pytest.approx([12**-0.5] * 2, rel=0.3)
    assert np.linalg.cond(window.axes) == pytest.approx(100, rel=0.2)
