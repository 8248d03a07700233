"""A Gaussian process for noisy runs on common streams: stochastic kriging (Ankenman, Nelson and Staum, 2010).

Points lie in the unit cube. The values are measured from their least, as u, and warped to `z = log(1 + u / c) / log(1 +
1 / c)`, which draws in a long tail of bad values as far as the data call for (Snelson and others, 2004). The model is

    z = quadratic(x) + process(x) + block[stream] + z'(u) * noise + nugget,

where the process has the rational quadratic covariance `signal * (1 + r^2 / (2 shape))^-shape`, at a distance of r
length scales. All parameters take their posterior mode (Rasmussen and Williams, 2006, chapter 5).

The last `unordered` columns hold the numbers of options. Any two options are equally far apart, by a length scale of
their Choice's own. The quadratic has one curvature for all, and a level and slopes for each option.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import lapack, solve_triangular

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.surfaces.posterior import Posterior
from pyrsm.surfaces.regression import Surface


class Parameters(NamedTuple):
    """Beside one length scale for each input. All but `shape` and `warp` are variances."""

    signal: float
    quadratic: float
    shape: float
    noise: float
    nugget: float
    block: float
    warp: float


# Normal priors on the logarithms, and their limits.
USUAL = Parameters(-1.5, -2.0, 1.0, -6.0, -9.0, -9.0, 1.0)
SPREAD = Parameters(2.0, 3.0, 1.2, 4.0, 3.0, 4.0, 2.0)
LEAST = Parameters(-14, -12, -1.5, -30, -16, -30, -14)
MOST = Parameters(5, 6, 4, 1, 0, 2, 6)
USUAL_LENGTH, COMMON_SPREAD, OWN_SPREAD = 0.2, 1.0, 0.5  # the length scales share a part of their prior
FIRST_STEPS, LATER_STEPS = 40, 12  # of the optimizer, from the usual parameters and from those of an earlier fit
OPTIONS_APART = 0.3  # as a share of the cube's side


class Kriging(Posterior):
    """`guess` is the `logarithms` of an earlier fit, from which this one takes at most `steps`."""

    def __init__(
        self,
        points: Floats,
        values: Floats,
        streams: Indices,
        guess: Floats | None,
        steps: int,
        unordered: int = 0,
        *,
        counts: Floats | float = 1.0,
        warps: bool = True,
    ) -> None:
        """Each value is the average of `counts` runs."""
        self._counts, self._ordered = counts, points.shape[1] - unordered
        self.points, size = points, points.shape[1]
        self._least = values.min()
        self._unit = float(np.quantile(values, 0.75) - self._least) or float(np.ptp(values)) or 1.0
        self._u, self._is_common = (values - self._least) / self._unit, streams[:, None] == streams
        self._squares, self._trend = (points[:, None] - points) ** 2, self._trend_of(points, points)
        self._squares[..., self._ordered :] = OPTIONS_APART**2 * self._differ(points, points)
        self._usual = np.append(np.full(size, np.log(USUAL_LENGTH * np.sqrt(size))), USUAL)
        covariance = np.diag(np.append(np.full(size, OWN_SPREAD), SPREAD) ** 2)
        covariance[:size, :size] += COMMON_SPREAD**2
        self._precision = np.linalg.inv(covariance)
        limits = [(-5.0, 3.0)] * size + list(zip(LEAST, MOST, strict=True))
        if not warps:
            limits[-1] = (MOST.warp, MOST.warp)
        first, options = self._usual if guess is None else guess, {"maxiter": steps, "ftol": 1e-5}
        best = optimize.minimize(self._loss, first, jac=True, bounds=limits, options=options)
        self.logarithms, self.loss = best.x, float(best.fun)
        self._loss(self.logarithms)

    def _loss(self, logarithms: Floats) -> tuple[float, Floats]:
        """The negative log posterior, and its gradient. It leaves the fit for these parameters in place."""
        size, u = self.points.shape[1], self._u
        self.lengths, self.own = np.exp(logarithms[:size]), Parameters(*np.exp(logarithms[size:]))
        own, span = self.own, np.log1p(1 / self.own.warp)
        z, slopes = np.log1p(u / own.warp) / span, 1 / ((own.warp + u) * span)
        ratios = self._squares @ (0.5 / own.shape / self.lengths**2)
        logs = np.log1p(ratios)
        process = own.signal * np.exp(-own.shape * logs)
        blocks, noise = own.block * self._is_common, own.noise * slopes**2 / self._counts
        matrix = process + own.quadratic * self._trend + blocks + 1
        matrix[np.diag_indices_from(matrix)] += noise + own.nugget + 1e-12 * matrix.max()
        self._lower, _ = lapack.dpotrf(matrix, lower=1, clean=1)
        inverse = lapack.dpotri(self._lower, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        self._weights = inverse @ (z - 1)
        inner, away = (inverse - np.outer(self._weights, self._weights)) / 2, logarithms - self._usual
        through = inner * process / (1 + ratios)
        stretch = 1 / ((1 + own.warp) * span)
        of_slopes, of_z = stretch - own.warp / (own.warp + u), stretch * z - u * slopes
        of_noise = inner.diagonal() * noise
        gradient = Parameters(
            signal=np.vdot(inner, process),
            quadratic=own.quadratic * np.vdot(inner, self._trend),
            shape=own.shape * (np.vdot(through, ratios) - np.vdot(inner * process, logs)),
            noise=of_noise.sum(),
            nugget=own.nugget * inner.trace(),
            block=np.vdot(inner, blocks),
            warp=self._weights @ of_z + (2 * of_noise - 1) @ of_slopes,
        )
        loss = (z - 1) @ self._weights / 2 + np.log(self._lower.diagonal() / slopes).sum()
        of_lengths = np.tensordot(through, self._squares) / self.lengths**2
        return float(loss + away @ self._precision @ away / 2), np.append(of_lengths, gradient) + self._precision @ away

    def _prior(self, these: Floats, those: Floats) -> Floats:
        a, b = ((points / self.lengths)[:, : self._ordered] for points in (these, those))
        own = self.own
        squares = np.maximum(np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T, 0)
        squares += self._differ(these, those) @ (OPTIONS_APART / self.lengths[self._ordered :]) ** 2
        process = own.signal * np.exp(-own.shape * np.log1p(squares / (2 * own.shape)))
        return process + own.quadratic * self._trend_of(these, those) + 1

    def _differ(self, these: Floats, those: Floats) -> Mask:
        return these[:, None, self._ordered :] != those[:, self._ordered :]

    def _trend_of(self, these: Floats, those: Floats) -> Floats:
        """The covariance of a quadratic with random coefficients."""
        products = (2 * these[:, : self._ordered] - 1) @ (2 * those[:, : self._ordered] - 1).T
        return (1 + (products + np.sum(~self._differ(these, those), axis=2)) / these.shape[1]) ** 2

    def means(self, points: Floats) -> Floats:
        """Warped, like all that follows."""
        return 1 + self._prior(points, self.points) @ self._weights

    def marginals(self, points: Floats) -> tuple[Floats, Floats]:
        """The posterior means and variances."""
        across = self._prior(self.points, points)
        explained = np.sum(solve_triangular(self._lower, across, lower=True, check_finite=False) ** 2, axis=0)
        squares = np.where(np.arange(points.shape[1]) < self._ordered, (2 * points - 1) ** 2, 1)
        prior = self.own.signal + self.own.quadratic * (1 + np.mean(squares, axis=1)) ** 2 + 1
        return 1 + self._weights @ across, np.maximum(prior - explained, 0)

    def expansion(self, point: Floats) -> Surface:
        """In the ordered inputs. Each run's kernel and trend are differentiated in closed form."""
        own, size, count = self.own, self._ordered, point.size
        inverse, differ = self.lengths**-2.0, self._differ(point[None], self.points)[0]
        away, runs = (point - self.points)[:, :size], 2 * self.points[:, :size] - 1
        base = 1 + (away**2 @ inverse[:size] + OPTIONS_APART**2 * differ @ inverse[size:]) / (2 * own.shape)
        first, away = own.signal * self._weights * base ** -(own.shape + 1), away * inverse[:size]
        trend = 1 + (runs @ (2 * point[:size] - 1) + np.sum(~differ, axis=1)) / count
        gradient = 4 * own.quadratic / count * (self._weights * trend) @ runs - first @ away
        hessian = (1 + 1 / own.shape) * (away.T * first / base) @ away - first.sum() * np.diag(inverse[:size])
        hessian += 8 * own.quadratic / count**2 * (runs.T * self._weights) @ runs
        return Surface(float(self.means(point[None])[0]), gradient, hessian)

    def covariance(self, points: Floats) -> Floats:
        explained = solve_triangular(self._lower, self._prior(self.points, points), lower=True, check_finite=False)
        return self._prior(points, points) - explained.T @ explained

    def noise_at(self, means: Floats) -> Floats:
        """The variance of a run within its stream, where the mean is so high."""
        span = np.log1p(1 / self.own.warp)
        return self.own.noise * (np.exp(-np.maximum(means, 0) * span) / (self.own.warp * span)) ** 2 + self.own.nugget

    def unwarped(self, mean: float) -> float:
        return float(self._least + self._unit * self.own.warp * np.expm1(mean * np.log1p(1 / self.own.warp)))

    def expected(self, means: Floats) -> Floats:
        """The mean of a run, in its own units. Unwarping alone would give a skewed output's median."""
        grown = np.exp(np.minimum(means * np.log1p(1 / self.own.warp), 200))
        return self._least + self._unit * self.own.warp * (self._smearing * grown - 1)

    @cached_property
    def _smearing(self) -> float:
        """The mean of `(1 + u / c) / (1 + fitted / c)` (Duan, 1983), in which each stream counts once."""
        fitted = np.exp(self.means(self.points) * np.log1p(1 / self.own.warp))
        weights = self._counts / self._is_common.sum(axis=1)
        return float(np.average((1 + self._u / self.own.warp) / fitted, weights=weights))
