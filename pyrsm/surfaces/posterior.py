"""The one interface of a fitted surrogate, be it a local polynomial or a Gaussian process."""

from abc import ABC, abstractmethod

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.surfaces.regression import Surface


class Posterior(ABC):
    """What runs say of one mean response: its values at any points are jointly normal. Points are rows."""

    @abstractmethod
    def means(self, points: Floats) -> Floats: ...

    @abstractmethod
    def covariance(self, points: Floats) -> Floats: ...

    @abstractmethod
    def expansion(self, point: Floats) -> Surface:
        """The posterior mean to second order, in offsets from this point."""

    def changes(self, points: Floats, origin: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the change from the origin to each point."""
        means, covariance = self.means(both := np.vstack([origin, points])), self.covariance(both)
        return (means - means[0])[1:], np.maximum(covariance.diagonal() + covariance[0, 0] - 2 * covariance[0], 0)[1:]
