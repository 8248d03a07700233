"""Which terms a surface may have. The fit then decides which of them the data supports."""

import math
from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement

import numpy as np

from pyrsm.surfaces.local_fit import LocalFit
from pyrsm.surfaces.monomials import Monomials, Term

MOST_IN_COMPLETE = 70
HIGHEST_DEGREE = 6
PLAIN = 16  # a squared coefficient, in its own variances
DEEPEST, MOST_DESCENDANTS = 8, 150  # a degree, and a number of terms
RUNS_PER_DESCENDANT = 4  # or else the ripples of a rough response would breed terms without end
MOST_INTERACTING, MOST_BENDING = 16, 40  # factors


def choose_terms(factors: int, previous: LocalFit | None) -> Monomials:
    """All up to degree four or more for few factors. For many, high terms go only where low ones were found."""
    degrees = [
        degree for degree in range(4, HIGHEST_DEGREE + 1) if math.comb(factors + degree, degree) <= MOST_IN_COMPLETE
    ]
    if not degrees:
        return Monomials(_by_heredity(factors, previous), factors)
    if previous is not None:
        return previous.monomials
    every = (combinations_with_replacement(range(factors), degree) for degree in range(degrees[-1] + 1))
    return Monomials((term for terms in every for term in terms), factors)


def _by_heredity(factors: int, previous: LocalFit | None) -> Iterator[Term]:
    effects, pairs = np.zeros(factors + 1), []
    if previous is not None:
        monomials, sizes = previous.monomials, previous.coefficients**2
        np.add.at(effects, monomials.table, sizes[:, None])
        products = np.flatnonzero(monomials.is_mixed & (monomials.degrees == 2))
        pairs = [monomials.terms[at] for at in products[np.argsort(-sizes[products])][: min(factors, MOST_INTERACTING)]]
    ranked = np.argsort(-effects[:-1], kind="stable").tolist()
    yield ()
    yield from ((factor,) * power for factor in range(factors) for power in (1, 2))
    if previous is not None or factors <= MOST_BENDING:
        yield from ((factor,) * power for factor in ranked[:MOST_BENDING] for power in (3, 4))
    if previous is not None or factors <= MOST_INTERACTING:
        yield from combinations(sorted(ranked[:MOST_INTERACTING]), 2)
    for i, j in pairs:
        yield from ((i, i, j), (i, j, j), (i, i, j, j))
    if previous is not None:
        yield from _descendants(previous)


def _descendants(previous: LocalFit) -> set[Term]:
    """One power more of each high term that is plainly there, which lets a surface follow a narrow, curved valley."""
    monomials, sizes = previous.monomials, previous.coefficients**2
    is_plain = (sizes > PLAIN * np.sum(previous.root**2, axis=0)) & (monomials.degrees >= 3)
    numbers_in_run = 1 if previous.beliefs.gradient_errors is None else 1 + monomials.factors
    most = min(MOST_DESCENDANTS, previous.weight * numbers_in_run / RUNS_PER_DESCENDANT)
    terms: set[Term] = set()
    for parent in (monomials.terms[at] for at in np.argsort(-sizes) if is_plain[at]):
        for child in [sorted((*parent, factor)) for factor in set(parent) if len(parent) < DEEPEST] or [parent]:
            # A move of the centre turns a term into all that divide it.
            terms.update(part for degree in range(3, len(child) + 1) for part in combinations(child, degree))
        if len(terms) > most:
            break
    return terms
