"""Bayesian regression around a centre, which learns from the data which terms and which runs to believe.

A run's error has five parts, whose variances are learned. Three are noise: the same everywhere; growing with the
distance between the runs of one stream, as under common random numbers; and growing with the distance from the centre,
as when it is in proportion to the response. Two are lack of fit, which grows slowly and quickly with that distance.
Each stream also shifts all its runs by one random amount, its block effect.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.tuning import Tuning
from pyrsm.run.saving import savable
from pyrsm.surfaces.monomials import Monomials
from pyrsm.surfaces.posterior import Posterior
from pyrsm.surfaces.regression import Surface

POWERS = np.array([0, 2, 4, 2, 8])  # of the distance, in each part of the variance
IS_NOISE = np.array([True, True, True, False, False])
GRADIENT_PARTS = [0, 2, 4]  # a gradient's error has these, and one in proportion to its size
ROUNDING = 1e-26
SMALL_TRIANGLE = 70  # rows
# Where the learning begins, as shares of the runs' variance: each degree beside the one below, and each part.
FIRST_DECAY, FIRST_ERRORS = 0.2, np.array([0.03, 0.01, 0.003, 0.003, 0.001])
LEAST_ERROR_SHARE = 0.003  # of the noise, that each part keeps, since one at zero could never grow again
MOST_PASSES, PRIOR_PASSES = 3, 2  # in one fit; the next goes on from where it ends


@dataclass(frozen=True, eq=False)
class Sample:
    """The runs of one stream lie side by side."""

    points: Floats
    values: Floats
    streams: Indices
    arms: Floats  # each run's distance from the middle of its stream's runs
    distances: Floats  # from the centre
    contrasts: Indices  # rows of four runs: two points on one stream, and the same two on another
    gradients: Floats | None = None
    is_spiky: bool = False  # most runs show no noise at all, as with an indicator, which would pass for precision


@savable
@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Variances: what one fit hands on to the next."""

    terms: Floats  # of each coefficient
    errors: Floats  # of each part of a run's error, at distance 1
    block: float  # of a stream's block effect
    gradient_errors: Floats | None = None  # factors by parts


class ErrorModel:
    """The variances of a run's error at distance 1, by name."""

    def __init__(self, parts: Floats, block: float) -> None:
        self._parts, self.block, self.constant, self.within_stream = parts, block, parts[0], parts[1]
        self.growing, self.noise, self.misfit, self.total = (p.sum() for p in (parts[1:3], parts[:3], parts[3:], parts))

    @property
    def at_centre(self) -> float:
        """The noise of a run there. A block effect that is lost in the other errors may be only their shadow."""
        return float(self.constant + self.block * (self.block > 0.1 * self.total))

    def difference_at(self, distance: Floats | float) -> Floats:
        """The noise in the difference between a run at the centre and one at this distance."""
        return np.power.outer(distance, POWERS[:3]) @ self._parts[:3] + self.constant

    def misfit_at(self, distance: float) -> float:
        return self._parts[3:] @ distance ** POWERS[3:]


@dataclass(frozen=True, eq=False)
class LocalFit(Posterior):
    """The normal posterior of a polynomial's coefficients."""

    monomials: Monomials
    coefficients: Floats
    root: Floats  # of the coefficients' covariance, which is root.T @ root
    hyper: Hyperparameters
    is_exact: bool

    def means(self, points: Floats) -> Floats:
        return self.coefficients @ self.monomials.at(points)

    def covariance(self, points: Floats) -> Floats:
        return (spread := self.root @ self.monomials.at(points)).T @ spread

    def expansion(self, point: Floats) -> Surface:
        return self.monomials.expansion(self.coefficients, point)

    def changes(self, points: Floats, origin: Floats | None = None) -> tuple[Floats, Floats]:
        """By default from the centre. The terms are subtracted first, so that a large level costs no digits."""
        terms = self.monomials.at(points)
        terms -= np.eye(len(terms), 1) if origin is None else self.monomials.at(origin[None])
        return self.coefficients @ terms, _squares(self.root @ terms)


def first_hyperparameters(monomials: Monomials, values: Floats) -> Hyperparameters:
    spread = float(np.var(values)) or float(values[0] ** 2) or 1.0
    sizes = np.bincount(monomials.degrees)[monomials.degrees]
    return Hyperparameters(spread * FIRST_DECAY**monomials.degrees / sizes, spread * FIRST_ERRORS, spread / 10)


def fit_locally(monomials: Monomials, sample: Sample, hyper: Hyperparameters, tuning: Tuning) -> LocalFit:
    """Alternate between the coefficients and the variances, which maximize the evidence (MacKay, 1992).

    The model is `y = terms @ b + block[stream] + e`, with `b ~ N(0, diag(prior))` and `var(e) = errors @
    distance**POWERS`.
    """
    level = float(sample.values[np.argmin(sample.distances)])
    table = np.empty((len(monomials) + 1, sample.values.size))
    monomials.at(sample.points, out=table[:-1])
    table[-1] = sample.values - level
    parts = np.vstack([np.ones_like(sample.arms), sample.arms**2, sample.distances ** POWERS[2:, None]])
    starts = np.flatnonzero(np.diff(sample.streams, prepend=-1))
    sizes = np.diff(starts, append=sample.streams.size)
    owner = np.repeat(np.arange(starts.size), sizes)
    floor = ROUNDING * (level**2 + float(np.median(table[-1] ** 2))) + 1e-200
    errors, block = np.maximum(hyper.errors, floor), hyper.block
    slopes = None if sample.gradients is None else _Slopes(monomials, sample, parts[GRADIENT_PARTS], hyper)
    # Replicate contrasts show the noise alone, which tells it from the lack of fit.
    evidence = np.hstack([parts, parts[:, sample.contrasts].mean(axis=2) * IS_NOISE[:, None]])
    squared_contrasts = (sample.values[sample.contrasts] @ [0.5, -0.5, -0.5, 0.5]) ** 2
    emphasis = np.where(IS_NOISE, 1, 1 + tuning.bias * np.sum(sample.distances < tuning.reach_growth) / len(monomials))
    prior = np.maximum(hyper.terms, LEAST_ERROR_SHARE * errors.sum() / len(monomials))

    alike = (monomials.degrees == 1) & (max(tuning.alike_from, sample.values.size / 2) <= monomials.factors)
    for _ in range(MOST_PASSES):
        weights = 1 / (errors * emphasis @ parts)
        totals = np.add.reduceat(weights, starts)
        means = np.add.reduceat(table * weights, starts, axis=1) / totals
        kept = 1 / (1 + block * totals)  # the share of a stream's mean that is not put down to its block effect
        whitened = np.repeat(means * (np.sqrt(kept) - 1), sizes, axis=1)
        whitened += table
        whitened *= np.sqrt(weights)
        products = blas.dsyrk(1.0, whitened.T, trans=1, lower=1)
        if slopes is not None:
            slopes.add_to(products)
        prior[0] = 1e6 * (block + errors.sum() + prior[1:].sum())
        for _ in range(PRIOR_PASSES):
            coefficients, root = _posterior(products, prior, alike)
            shared = alike * (coefficients @ (alike / prior)) / (alike @ (1 / prior) + 1e-300)
            prior = _learn_prior(monomials, prior, coefficients - shared, _squares(root), tuning)

        # Without the emphasis: with it, part of each block effect would be left over, and pass for lack of fit.
        weights, residuals = 1 / (errors @ parts), table[-1] - coefficients @ table[:-1]
        totals = np.add.reduceat(weights, starts)
        stream_residuals, kept = np.add.reduceat(residuals * weights, starts) / totals, 1 / (1 + block * totals)
        residuals -= ((1 - kept) * stream_residuals)[owner]
        stream_variance = _squares(root @ means[:-1])
        used = _squares(blas.dtrmm(1.0, root, whitened[:-1].T, side=1, lower=1, trans_a=1, overwrite_b=1).T)
        freedom = 1 - used - weights * ((1 - kept) * (1 / totals - kept * stream_variance))[owner]
        freedom = np.append(np.clip(freedom, 0.01, 1), np.ones(squared_contrasts.size))
        before, squares = errors, np.append(residuals**2, squared_contrasts)
        errors = _learn_errors(errors, evidence, squares, freedom, floor, tuning, residuals.size)
        errors[0] = max(errors[0], tuning.spiky_share * sample.is_spiky * errors.sum())
        block = _learn_block(block, 1 / totals, stream_residuals**2, stream_variance, errors.sum())
        if slopes is not None:
            slopes.learn(coefficients, tuning)
        if slopes is None and np.abs(np.log(np.cumsum(errors) / np.cumsum(before))).max() < 0.5:
            break
    coefficients[0] += level
    learned = Hyperparameters(prior, errors, block, None if slopes is None else slopes.errors)
    return LocalFit(monomials, coefficients, root, learned, errors.sum() < 100 * floor)


def _posterior(products: Floats, prior: Floats, alike: Mask) -> tuple[Floats, Floats]:
    """`products` is the lower triangle of the terms' and the values' cross-products.

    The covariance is `inv(X'WX + diag(1 / prior))`, and the mean is that times `X'Wy`.
    """
    if alike.any():  # these terms' prior has a common mean, which is integrated out
        products, shares = products.copy(), alike / prior
        products[:-1, :-1] -= np.tril(np.outer(shares, shares)) / (1.001 * shares.sum())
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


def _learn_prior(
    monomials: Monomials, prior: Floats, coefficients: Floats, posterior: Floats, tuning: Tuning
) -> Floats:
    """Terms of one degree, pure or mixed, are a kind. Each has its kind's variance, unless it shows a larger one.

    The update is `(v * typical + b^2) / (v + gamma)`, where `gamma = 1 - posterior / prior` and v is the prior's
    freedom (after Tipping, 2001).
    """
    kinds, determined = 2 * monomials.degrees + monomials.is_mixed, np.clip(1 - posterior / prior, 0, 1)
    typical = (np.bincount(kinds) / np.maximum(np.bincount(kinds, 1 / prior), 1e-300))[kinds]
    change = (np.bincount(kinds, coefficients**2 / prior) + 0.3) / (np.bincount(kinds, determined) + 0.3)
    return (tuning.prior_freedom * typical * change[kinds] + coefficients**2) / (tuning.prior_freedom + determined)


def _learn_errors(
    errors: Floats, parts: Floats, squares: Floats, freedom: Floats, floor: float, tuning: Tuning, residuals: int = 0
) -> Floats:
    """The first `residuals` squares may be lack of fit, so they have little say about the noise.

    Each part is multiplied by the squares that it explains over those that it expects, a fixed point of
    restricted maximum likelihood (Harville, 1977).
    """
    for _ in range(6):
        inverse = 1 / (errors @ parts)
        shares, sizes = errors[:, None] * parts * inverse, squares * inverse
        seen, expected = shares * sizes, shares * freedom
        capped = np.minimum(sizes[:residuals], tuning.decisive**2)
        seen[:3, :residuals] = tuning.residuals_say * shares[:3, :residuals] * capped
        expected[:3, :residuals] *= tuning.residuals_say
        errors = errors * (seen.sum(axis=1) + 0.1) / (expected.sum(axis=1) + 0.1)
        errors = np.maximum(errors, max(LEAST_ERROR_SHARE * errors[:2].sum(), floor))
    return errors


def _learn_block(block: float, variances: Floats, squares: Floats, posterior: Floats, noise: float) -> float:
    freedom = np.clip(1 - posterior / (block + variances), 0.01, 1)
    for _ in range(6):
        shares = block / (block + variances)
        block *= float((shares @ (squares / (block + variances)) + 0.05) / (shares @ freedom + 0.05))
        block = max(block, 1e-3 * noise)
    return block


class _Slopes:
    """The gradients, as further observations. Each factor's have their own noise."""

    def __init__(self, monomials: Monomials, sample: Sample, parts: Floats, hyper: Hyperparameters) -> None:
        assert sample.gradients is not None
        known = np.isfinite(sample.gradients).all(axis=1)
        self.observed = sample.gradients[known].T
        self.terms = [monomials.slopes_at(sample.points[known], factor) for factor in range(monomials.factors)]
        # The last part is the slope's square, as a share of its median. Until there is a fit, that is 1.
        self.parts = [np.vstack([parts[:, known], np.ones(known.sum())]) for _ in self.observed]
        self.floor = ROUNDING * float(np.median(self.observed**2)) + 1e-200
        guess = np.outer(self.observed.var(axis=1) + 1e10 * self.floor, [0.3, 0.01, 0.001, 0.03])
        self.errors = guess if hyper.gradient_errors is None else hyper.gradient_errors.copy()

    def add_to(self, products: Floats) -> None:
        for factor, (holding, terms) in enumerate(self.terms):
            rows, places = np.vstack([terms, self.observed[factor]]), np.append(holding, -1)
            products[np.ix_(places, places)] += np.tril(rows / (self.errors[factor] @ self.parts[factor]) @ rows.T)

    def learn(self, coefficients: Floats, tuning: Tuning) -> None:
        for factor, (holding, terms) in enumerate(self.terms):
            fitted, parts = coefficients[holding] @ terms, self.parts[factor]
            parts[-1] = fitted**2 / (np.median(fitted**2) + self.floor)
            freedom = np.full(fitted.size, fitted.size / (fitted.size + holding.size))
            squares = (self.observed[factor] - fitted) ** 2
            self.errors[factor] = _learn_errors(self.errors[factor], parts, squares, freedom, self.floor, tuning)
