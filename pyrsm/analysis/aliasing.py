"""Which terms a design can estimate, and where the effects of the others end up.

- A two-level factorial, or a fraction of resolution V, gets the main effects and all two-factor interactions. With
  centre points, curvature shows in the lack of fit, since the runs do not tell which factor bends.
- A smaller fraction gets the first of each set of interactions that are aliased with each other, and none that is
  aliased with a main effect or a block.
- A Plackett-Burman design with more terms than runs gets the main effects.
- Factors at three levels also get their squares.

Main effects that cannot be told apart are refused, as when a factor stands in both coded and natural units.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import listing
from pyrsm.surfaces.inference import NEGLIGIBLE, least_squares

MOST_CHAINS, MOST_IN_A_CHAIN = 20, 6  # that are printed

Aliases = dict[str, dict[str, float]]


def estimable_terms(columns: Floats, is_main: Mask, is_square: Mask) -> Mask:
    """The main terms, which must be estimable among themselves, and the others that the design tells apart.

    Interactions with one and the same contrast, as in a fraction, are represented by their first. Squares with the same
    contrast are all left out: centre points show that the surface bends, but not along which factor.
    """
    others, basis = np.flatnonzero(~is_main), np.linalg.qr(columns[:, is_main])[0]
    contrasts = columns[:, others] - basis @ (basis.T @ columns[:, others])
    lengths, kept = np.linalg.norm(contrasts, axis=0), is_main.copy()
    if not (has_contrast := lengths > NEGLIGIBLE * np.linalg.norm(columns, axis=0).max()).any():
        return kept
    others, contrasts = others[has_contrast], contrasts[:, has_contrast] / lengths[has_contrast]
    is_alike = np.abs(contrasts.T @ contrasts) > 1 - NEGLIGIBLE
    firsts = np.unique(is_alike.argmax(axis=0))
    is_apart = least_squares(contrasts[:, firsts], np.zeros(len(columns))).estimable
    is_shared_bend = (is_alike[firsts].sum(axis=1) > 1) & (is_alike[firsts] & is_square[others]).any(axis=1)
    kept[others[firsts[is_apart & ~is_shared_bend]]] = True
    return kept


def aliases_of(columns: Floats, names: Sequence[str], kept: Mask) -> Aliases:
    """By term that is left out: the multiple of its true coefficient that each fitted one holds.

    That is the alias matrix `inv(X1' X1) X1' X2` (Box and Wilson, 1951).
    """
    matrix, fitted = np.linalg.lstsq(columns[:, kept], columns[:, ~kept], rcond=None)[0], np.array(names)[kept].tolist()
    return {
        name: {term: share for term, share in zip(fitted, shares.round(9).tolist(), strict=True) if share}
        for name, shares in zip(np.array(names)[~kept].tolist(), matrix.T, strict=True)
    }


def describe_aliases(aliases: Aliases, fitted: Sequence[str]) -> str:
    chains = []
    for term in fitted:
        held = [(shares[term], name) for name, shares in aliases.items() if term in shares]
        parts = [
            f"{'-' if share < 0 else '+'} {f'{abs(share):.2g} ' * (abs(share) != 1)}{name}" for share, name in held
        ]
        if parts:
            chains.append(" ".join([term, *parts[:MOST_IN_A_CHAIN], *["..."] * (len(parts) > MOST_IN_A_CHAIN)]))
    text = f"The design cannot estimate {listing(aliases, MOST_CHAINS)}, so the fit leaves that out."
    if not chains:
        return text
    more = "; and more, which are in the fit's aliases" * (len(chains) > MOST_CHAINS)
    return f"{text} These coefficients are aliased, and estimate a sum: {'; '.join(chains[:MOST_CHAINS])}{more}."


def twins_among(columns: Mapping[str, Floats]) -> list[tuple[str, str]]:
    """Pairs of factors that put the runs in the same order, or in reverse, as one factor does in two units."""
    seen: dict[bytes, str] = {}
    twins = []
    for name, column in columns.items():
        order = min(stats.rankdata(sign * column, "dense").tobytes() for sign in (1, -1))
        if (first := seen.setdefault(order, name)) != name:
            twins.append((first, name))
    return twins
