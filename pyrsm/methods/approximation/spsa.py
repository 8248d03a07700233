"""Simultaneous perturbation (Spall): two runs give a slope in all the variables."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.approximation.descent import Approximation, SlopeEstimator
from pyrsm.run.protocol import Asking, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.missing import column_means
from pyrsm.surfaces.regression import Surface


@dataclass(frozen=True, kw_only=True)
class SPSA(Approximation):
    """SPSA, with gains by Spall's guidelines. Each replication is a new pair of runs, in a new direction."""

    name = "SPSA"

    @classmethod
    def published(cls, **options: Any) -> Self:
        """Spall's method: raw units, independent runs, and steps of any length.

        He leaves `gain` and `width` to the user, and advises a width near the noise's standard deviation.
        """
        plain: dict[str, Any] = {"scale": 1, "longest_step": math.inf, "common_random_numbers": False}
        return cls(**plain | options)

    def runs_per_iteration(self, dimension: int) -> int:
        return 2 * self.replications

    def estimator(self, region: Region, session: Session) -> SlopeEstimator:
        return _Perturbation(self, region, session)


class _Perturbation(SlopeEstimator):
    """The slope `(y(x + c d) - y(x - c d)) / (2 c d)`, for random signs d (Spall, 1992)."""

    def __init__(self, options: SPSA, region: Region, session: Session) -> None:
        super().__init__(region, session)
        self.options = options

    def planes(self, centre: Floats, width: float) -> Asking[list[Surface] | None]:
        region, pairs = self.region, self.options.replications
        signs = self.session.rng.choice([-1.0, 1.0], (pairs, region.dimension))
        # Slanted constraints turn the design; its unit vectors, which are not run, show how.
        is_turned = bool(region.problem.constraints.names)
        design = np.vstack([signs, -signs, *([np.eye(region.dimension)] if is_turned else [])])
        points = region.lay_out(design, centre, width)
        laid = region.offsets(centre, points) @ region.basis
        arms = (laid[:pairs] - laid[pairs : 2 * pairs]) / 2
        # Rows through other variables may flatten the design, which then tells nothing across its plane.
        axes = laid[2 * pairs :] - (laid[0] - arms[0])
        inverse = np.linalg.lstsq(axes, signs.T, rcond=1e-6)[0].T if is_turned else 1 / arms

        runs = yield from self.run(centre, points[: 2 * pairs], self.options.streams(2, self.session).reshape(-1, 1))
        if runs is None:
            return None
        (ahead, behind), (high, low) = np.split(runs.offsets[:, 0], 2), np.split(runs.outputs[:, 0], 2)
        span = np.sum((ahead - behind) * arms, axis=1) / (np.sum(arms**2, axis=1) + 1e-300)  # 2, unless a run failed
        rises = np.nan_to_num(high - low) / np.where(span > 0.5, span, np.inf)[:, None]
        counts = np.maximum(pairs - np.sum(np.isnan(high - low) & np.c_[~np.isnan(high - low).all(axis=1)], axis=0), 1)
        levels = column_means(runs.outputs[:, 0])
        return [
            Surface(float(level), slope)
            for level, slope in zip(levels, rises.T @ inverse / counts[:, None], strict=True)
        ]
