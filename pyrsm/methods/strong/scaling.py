"""The automatic unit of each input, corrected as the search goes.

It begins as a tenth of the input's typical size, times the square root of the number of inputs.
"""

import math

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.scaled import SHARE_OF_MAGNITUDE, automatic_scale
from pyrsm.problem.problem import Problem

PATIENCE = 3


class Stretcher:
    """Corrects a unit that is too small, as when an earlier answer near zero is the start.

    One radius serves all inputs, so such an input would crawl for ever. Once it has moved away from zero for a few
    steps in a row, its unit doubles with each further one. When it turns, the unit shrinks back toward the one that
    its current value would give, and never below the first.
    """

    def __init__(self, problem: Problem) -> None:
        self._inputs, self._first = problem.inputs, automatic_scale(problem)
        self._widest = np.maximum((problem.upper - problem.lower)[problem.inputs] / 4, self._first)
        self._streak = np.zeros(self._first.size)

    def after(self, previous: Floats, centre: Floats, scale: Floats) -> Floats:
        """The units after an accepted step."""
        size = np.abs(centre[self._inputs])
        self._streak = np.where(size > np.abs(previous[self._inputs]), self._streak + 1, 0)
        natural = SHARE_OF_MAGNITUDE * math.sqrt(size.size) * size
        stretched = np.where(self._streak > PATIENCE, np.minimum(2 * scale, 10 * natural), scale)
        scale = np.where(
            self._streak > 0, np.maximum(stretched, scale), np.minimum(scale, np.maximum(scale / 4, natural / 2))
        )
        return np.clip(scale, self._first, self._widest)
