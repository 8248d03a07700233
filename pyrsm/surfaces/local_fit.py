"""Bayesian regression around a centre, which learns from the data which terms and which runs to believe.

A run's error has five parts, whose variances are learned. Three are noise: the same everywhere; growing with the
distance between the runs of one stream, as under common random numbers; and growing with the distance from the centre,
as when it is in proportion to the response. Two are lack of fit, which grows slowly and quickly with that distance.
Each stream also shifts all its runs by one random amount. Where the noise grows outward, it is taken to grow most in
the directions in which the response changes most, and so is the lack of fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pyrsm.arrays import Floats, Indices
from pyrsm.surfaces.monomials import Monomials

POWERS = np.array([0, 2, 4, 2, 8])  # of the distance, in each part of the variance
IS_NOISE = np.array([True, True, True, False, False])
GRADIENT_PARTS = [0, 2, 4]  # a gradient's error has these, and one in proportion to its size
STEEP_PARTS = [2, 4]  # these follow the steepness of a run's direction
LEAST_SHARE = 3e-3  # of the noise, that each part keeps
SPIKY_SHARE = 0.5  # of the error, that is then held to be the same everywhere
RESIDUALS_SAY, OUTLIER = 0.2, 9  # about the noise: a residual counts this much beside a twin, and up to this square
BIAS = 0.15  # the lack of fit does not average out, so it weighs this much more for each run per term
UNPROVED = 0.1  # the share of the spread that is held to be lack of fit, until spare runs show otherwise
SPREAD_TO_STEP = 3  # the most that the spread is, in mean squared steps between runs on one stream
REVIVE = 0.03  # of the error, that each degree's terms may explain at least
TAILS = 1.0  # the degrees of freedom of the coefficients' prior: a few terms may be far larger than their kind
MOST_PASSES, PRIOR_PASSES = 3, 2
ROUNDING = 1e-26
SMALL_TRIANGLE = 70  # rows


@dataclass(frozen=True, eq=False)
class Sample:
    """The runs of one stream lie side by side."""

    points: Floats
    values: Floats
    streams: Indices
    arms: Floats  # each run's distance from the middle of its stream's runs
    distances: Floats  # from the centre
    twins: Indices  # rows of four runs: two points on one stream, and the same two on another
    gradients: Floats | None = None
    is_spiky: bool = False  # most runs show no noise at all, as with an indicator, which would pass for precision
    steepness: Floats | float = 1.0  # of each run's direction, as a factor of variance


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Variances: what one fit hands on to the next."""

    terms: Floats  # of each coefficient
    errors: Floats  # of each part of a run's error, at distance 1
    shift: float  # of a stream's shift
    gradient_errors: Floats | None = None  # factors by parts


@dataclass(frozen=True, eq=False)
class LocalFit:
    monomials: Monomials
    coefficients: Floats
    root: Floats  # of the coefficients' covariance, which is root.T @ root
    beliefs: Beliefs
    weight: float  # of all runs, in runs at distance 1
    is_exact: bool

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The change from the centre to each point, and its variance."""
        terms = self.monomials.at(points)
        terms[0] = 0
        return self.coefficients @ terms, _squares(self.root @ terms)


def first_beliefs(monomials: Monomials, values: Floats) -> Beliefs:
    spread = float(np.var(values)) or float(values[0] ** 2) or 1.0
    sizes = np.bincount(monomials.degrees)[monomials.degrees]
    return Beliefs(
        spread * 0.2**monomials.degrees / sizes, spread * np.array([0.03, 0.01, 0.003, 0.003, 0.001]), spread / 10
    )


def fit_locally(monomials: Monomials, sample: Sample, beliefs: Beliefs) -> LocalFit:
    """Alternate between the coefficients and the variances, which maximize the evidence (MacKay, 1992)."""
    level = float(sample.values[np.argmin(sample.distances)])
    table = np.vstack([monomials.at(sample.points), sample.values - level])
    parts = np.vstack([np.ones_like(sample.arms), sample.arms**2, sample.distances ** POWERS[2:, None]])
    starts = np.flatnonzero(np.diff(sample.streams, prepend=-1))
    sizes = np.diff(starts, append=sample.streams.size)
    owner = np.repeat(np.arange(starts.size), sizes)
    spread = float(np.median(table[-1] ** 2))
    floor = ROUNDING * (level**2 + spread) + 1e-200
    # The streams' shifts are no part of the shape, however small the cloud gets.
    spread = min(spread, SPREAD_TO_STEP * float(np.sum(np.diff(table[-1]) ** 2 * (np.diff(owner) == 0))) / owner.size)
    errors, shift = np.maximum(beliefs.errors, floor), beliefs.shift
    slopes = None if sample.gradients is None else _Slopes(monomials, sample, parts[GRADIENT_PARTS], beliefs)
    parts[STEEP_PARTS] *= sample.steepness
    # Twins show the noise alone, which tells it from the lack of fit.
    evidence = np.hstack([parts, parts[:, sample.twins].mean(axis=2) * IS_NOISE[:, None]])
    contrasts = (sample.values[sample.twins] @ [0.5, -0.5, -0.5, 0.5]) ** 2
    emphasis = np.where(IS_NOISE, 1, 1 + BIAS * np.sum(sample.distances < 1.5) / len(monomials))
    prior = np.maximum(beliefs.terms, REVIVE * errors.sum() / np.bincount(monomials.degrees)[monomials.degrees])

    for _ in range(MOST_PASSES):
        weights = 1 / (errors * emphasis @ parts)
        totals = np.add.reduceat(weights, starts)
        means = np.add.reduceat(table * weights, starts, axis=1) / totals
        kept = 1 / (1 + shift * totals)  # the share of a stream's mean that is not put down to its shift
        whitened = np.repeat(means * (np.sqrt(kept) - 1), sizes, axis=1)
        whitened += table
        whitened *= np.sqrt(weights)
        products = blas.dsyrk(1.0, whitened.T, trans=1, lower=1)
        if slopes is not None:
            slopes.add_to(products)
        prior[0] = 1e6 * (shift + errors.sum() + prior[1:].sum())
        for _ in range(PRIOR_PASSES):
            coefficients, root = _posterior(products, prior)
            prior = _learn_prior(monomials, prior, coefficients, _squares(root))

        stream_residuals = means[-1] - coefficients @ means[:-1]
        residuals = table[-1] - coefficients @ table[:-1] - ((1 - kept) * stream_residuals)[owner]
        stream_doubt = _squares(root @ means[:-1])
        used = _squares(blas.dtrmm(1.0, root, whitened[:-1].T, side=1, lower=1, trans_a=1, overwrite_b=1).T)
        freedom = 1 - used - weights * ((1 - kept) * (1 / totals - kept * stream_doubt))[owner]
        freedom = np.append(np.clip(freedom, 0.01, 1), np.ones(contrasts.size))
        before, errors = (
            errors,
            _learn_errors(errors, evidence, np.append(residuals**2, contrasts), freedom, floor, residuals.size),
        )
        errors[0] = max(errors[0], SPIKY_SHARE * sample.is_spiky * errors.sum())
        # A polynomial with as many terms as there are runs fits anything.
        errors[3] = max(errors[3], UNPROVED * spread * np.exp(-freedom[: residuals.size].sum() / 3))
        shift = _learn_shift(shift, 1 / totals, stream_residuals**2, stream_doubt, errors.sum())
        if slopes is not None:
            slopes.learn(coefficients)
        if slopes is None and np.abs(np.log(np.cumsum(errors) / np.cumsum(before))).max() < 0.5:
            break
    coefficients[0] += level
    learned = Beliefs(prior, errors, shift, None if slopes is None else slopes.errors)
    return LocalFit(
        monomials,
        coefficients,
        root,
        learned,
        float(np.minimum(weights * errors.sum(), 1).sum()),
        errors.sum() < 100 * floor,
    )


def _posterior(products: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """`products` is the lower triangle of the terms' and the values' cross-products."""
    diagonal = products.diagonal()[:-1] * (1 + 1e-13) + 1 / prior
    unit = diagonal**-0.5
    normal, jitter = products[:-1, :-1] * unit * unit[:, None], 1e-12
    np.fill_diagonal(normal, 1)
    while (factored := lapack.dpotrf(normal, lower=1))[1]:
        np.fill_diagonal(normal, 1 + (jitter := 10 * jitter))
    root = _inverse_of_lower(factored[0])
    root *= unit
    return (root @ products[-1, :-1]) @ root, root


def _inverse_of_lower(matrix: Floats) -> Floats:
    """In place, by halves: at a few hundred rows, that is twice as fast as OpenBLAS."""
    if len(matrix) <= SMALL_TRIANGLE:
        return lapack.dtrtri(matrix, lower=1)[0]
    half = len(matrix) // 2
    top = matrix[:half, :half] = _inverse_of_lower(matrix[:half, :half])
    bottom = matrix[half:, half:] = _inverse_of_lower(matrix[half:, half:])
    matrix[half:, :half] = blas.dtrmm(-1.0, bottom, blas.dtrmm(1.0, top, matrix[half:, :half], 1, 1), 0, 1)
    return matrix


def _squares(matrix: Floats) -> Floats:
    """The sum in each column."""
    return np.einsum("ij,ij->j", matrix, matrix)


def _learn_prior(monomials: Monomials, prior: Floats, coefficients: Floats, doubt: Floats) -> Floats:
    """Terms of one degree, pure or mixed, are a kind. Each has its kind's variance, unless it shows a larger one."""
    kinds, determined = 2 * monomials.degrees + monomials.is_mixed, np.clip(1 - doubt / prior, 0, 1)
    typical = (np.bincount(kinds) / np.maximum(np.bincount(kinds, 1 / prior), 1e-300))[kinds]
    change = (np.bincount(kinds, coefficients**2 / prior) + 0.3) / (np.bincount(kinds, determined) + 0.3)
    return (TAILS * typical * change[kinds] + coefficients**2) / (TAILS + determined)


def _learn_errors(
    errors: Floats, parts: Floats, squares: Floats, freedom: Floats, floor: float, residuals: int = 0
) -> Floats:
    """The first `residuals` squares may be lack of fit, so they have little say about the noise."""
    for _ in range(6):
        inverse = 1 / (errors @ parts)
        shares, sizes = errors[:, None] * parts * inverse, squares * inverse
        seen, expected = shares * sizes, shares * freedom
        seen[:3, :residuals] = RESIDUALS_SAY * shares[:3, :residuals] * np.minimum(sizes[:residuals], OUTLIER)
        expected[:3, :residuals] *= RESIDUALS_SAY
        errors = errors * (seen.sum(axis=1) + 0.1) / (expected.sum(axis=1) + 0.1)
        errors = np.maximum(errors, max(LEAST_SHARE * errors[:2].sum(), floor))
    return errors


def _learn_shift(shift: float, variances: Floats, squares: Floats, doubt: Floats, noise: float) -> float:
    freedom = np.clip(1 - doubt / (shift + variances), 0.01, 1)
    for _ in range(6):
        shares = shift / (shift + variances)
        shift *= float((shares @ (squares / (shift + variances)) + 0.05) / (shares @ freedom + 0.05))
        shift = max(shift, 1e-3 * noise)
    return shift


class _Slopes:
    """The gradients, as further observations. Each factor's have their own noise."""

    def __init__(self, monomials: Monomials, sample: Sample, parts: Floats, beliefs: Beliefs) -> None:
        assert sample.gradients is not None
        known = np.isfinite(sample.gradients).all(axis=1)
        self.observed = sample.gradients[known].T
        self.terms = [monomials.slopes_at(sample.points[known], factor) for factor in range(monomials.factors)]
        # The last part is the slope's square, as a share of its median. Until there is a fit, that is 1.
        self.parts = [np.vstack([parts[:, known], np.ones(known.sum())]) for _ in self.observed]
        self.floor = ROUNDING * float(np.median(self.observed**2)) + 1e-200
        guess = np.outer(self.observed.var(axis=1) + 1e10 * self.floor, [0.3, 0.01, 0.001, 0.03])
        self.errors = guess if beliefs.gradient_errors is None else beliefs.gradient_errors.copy()

    def add_to(self, products: Floats) -> None:
        for factor, (holding, terms) in enumerate(self.terms):
            rows, places = np.vstack([terms, self.observed[factor]]), np.append(holding, -1)
            products[np.ix_(places, places)] += np.tril(rows / (self.errors[factor] @ self.parts[factor]) @ rows.T)

    def learn(self, coefficients: Floats) -> None:
        for factor, (holding, terms) in enumerate(self.terms):
            fitted, parts = coefficients[holding] @ terms, self.parts[factor]
            parts[-1] = fitted**2 / (np.median(fitted**2) + self.floor)
            freedom = np.full(fitted.size, fitted.size / (fitted.size + holding.size))
            squares = (self.observed[factor] - fitted) ** 2
            self.errors[factor] = _learn_errors(self.errors[factor], parts, squares, freedom, self.floor)
