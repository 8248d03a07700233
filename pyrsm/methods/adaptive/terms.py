"""Which terms a surface may have, and their prior. The fit then decides which of them the data supports."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, combinations, combinations_with_replacement, compress
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.regression import (
    GRADIENT_PARTS,
    POWERS,
    Hyperparameters,
    LocalFit,
    Sample,
    first_hyperparameters,
)
from pyrsm.methods.tuning import Tuning
from pyrsm.run.saving import savable
from pyrsm.surfaces.monomials import Monomials, Term

PLAIN = 8  # a squared coefficient, in its own variances, from which a term is plainly there
# A fit's cost grows with the cube of its terms. These are the most: terms of a complete polynomial; inputs with cubes
# and fourth powers; and inputs with interactions.
MOST_IN_COMPLETE, MOST_BENDING, MOST_INTERACTING = 130, 40, 16


@savable
@dataclass(frozen=True, eq=False)
class Lessons:
    """What one fit hands on to the next: its terms, their sizes, and its variances."""

    terms: list[Term]
    squares: Floats
    is_plain: Mask
    hyper: Hyperparameters

    @classmethod
    def of(cls, fit: LocalFit) -> Self:
        squares = fit.coefficients**2
        return cls(fit.monomials.terms, squares, squares > PLAIN * np.sum(fit.root**2, axis=0), fit.hyper)


def next_terms(
    sample: Sample, lessons: Lessons | None, stretch: Floats, growth: float, tuning: Tuning, is_sparse: bool
) -> tuple[Monomials, Sample, Hyperparameters]:
    """The arguments of the next fit. Each factor's unit has grown by `stretch`, and the whole region by `growth`."""
    monomials = choose_terms(stretch.size, lessons, tuning, is_sparse)
    if lessons is None:
        return monomials, sample, first_hyperparameters(monomials, sample.values)
    return monomials, sample, _carried_over(lessons, monomials, stretch, growth)


def choose_terms(factors: int, lessons: Lessons | None, tuning: Tuning, is_sparse: bool = False) -> Monomials:
    """All up to degree four or more for few factors. With many, high terms go only where lower ones were found.

    One constraint among many seldom depends on all inputs. If it `is_sparse`, they go only where one is plain.
    """
    degrees = [own for own in range(4, 7) if math.comb(factors + own, own) <= MOST_IN_COMPLETE]
    if degrees:
        return _complete(factors, min(degrees[-1], tuning.highest_degree))
    terms = _by_heredity(factors, lessons, tuning, is_sparse)
    return Monomials((term for term in terms if len(term) <= tuning.highest_degree), factors)


@cache
def _complete(factors: int, degree: int) -> Monomials:
    terms = (term for own in range(degree + 1) for term in combinations_with_replacement(range(factors), own))
    return Monomials(terms, factors)


def _by_heredity(factors: int, lessons: Lessons | None, tuning: Tuning, is_sparse: bool) -> Iterator[Term]:
    effects: np.ndarray = np.zeros(factors)
    pairs, active = [], factors
    if lessons is not None:
        terms = lessons.terms
        effects = np.bincount(list(chain(*terms)), np.repeat(lessons.squares, list(map(len, terms))), factors)
        if is_sparse:
            active = max(len(set(chain(*compress(terms, lessons.is_plain)))), tuning.least_active)
        pairs = [terms[at] for at in np.argsort(-lessons.squares) if len(terms[at]) == len(set(terms[at])) == 2]
    ranked = np.argsort(-effects, kind="stable")[:active].tolist()
    yield ()
    yield from ((factor,) * power for factor in range(factors) for power in (1, 2))
    if lessons is not None or factors <= MOST_BENDING:
        yield from ((factor,) * power for factor in ranked[:MOST_BENDING] for power in (3, 4))
    if lessons is not None or factors <= MOST_INTERACTING:
        yield from combinations(sorted(ranked[:MOST_INTERACTING]), 2)
    for i, j in pairs[: min(active, MOST_INTERACTING)]:
        yield from ((i, i, j), (i, j, j), (i, i, j, j))


def _carried_over(lessons: Lessons, monomials: Monomials, stretch: Floats, growth: float) -> Hyperparameters:
    """A new term starts with the harmonic mean of the variances of its degree."""
    terms, hyper, size = lessons.terms, lessons.hyper, monomials.degrees[-1] + 1
    known, degrees = dict(zip(terms, hyper.terms.tolist(), strict=True)), list(map(len, terms))
    typical = np.bincount(degrees, minlength=size) / (np.bincount(degrees, 1 / hyper.terms, size) + 1e-300)
    variances = np.array([known.get(term, typical[len(term)]) for term in monomials.terms])
    variances *= np.append(stretch**2, 1)[monomials.table].prod(axis=1)
    # A move of the centre changes the slopes by as much as the curvature is large.
    bends = np.zeros(monomials.factors + 1)
    np.add.at(bends, monomials.table[monomials.degrees == 2, :2], variances[monomials.degrees == 2, None])
    variances[monomials.degrees == 1] += bends[:-1]
    slopes = hyper.gradient_errors
    if slopes is not None:
        slopes = slopes * np.outer(stretch**2, growth ** np.append(POWERS[GRADIENT_PARTS], 2))
    return replace(hyper, terms=variances, errors=hyper.errors * growth**POWERS, gradient_errors=slopes)
