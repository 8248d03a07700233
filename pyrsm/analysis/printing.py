"""A fit's tables, as text and for a notebook."""

import html
import textwrap
from collections.abc import Iterable
from itertools import islice, product
from typing import TYPE_CHECKING

import pandas as pd

from pyrsm.analysis.aliasing import describe_aliases

if TYPE_CHECKING:
    from pyrsm.analysis.fit import Fit

MOST_SHOWN = 12  # combinations of options
STYLE = {"float_format": "{:.6g}".format, "na_rep": "", "formatters": {"p": lambda p: f"{p:.4g}" if p >= 0 else ""}}


def as_text(fit: "Fit") -> str:
    return "\n\n".join(
        textwrap.fill(part, 100) if isinstance(part, str) else textwrap.indent(part.to_string(**STYLE), "  ")
        for part in _parts(fit)
    )


def as_html(fit: "Fit") -> str:
    return "\n".join(f"<p>{html.escape(p)}</p>" if isinstance(p, str) else p.to_html(**STYLE) for p in _parts(fit))


def by_options(fit: "Fit") -> Iterable["Fit"]:
    """The fit for each combination of the options that are not held yet."""
    free = {name: options for name, options in fit.categories.items() if name not in fit.held}
    return (fit.given(dict(zip(free, options, strict=True))) for options in product(*free.values()))


def held_options(fit: "Fit") -> str:
    return ", ".join(f"{name} = {option}" for name, option in fit.held.items())


def _parts(fit: "Fit") -> Iterable[str | pd.DataFrame]:
    levels = zip(fit.factors, fit.coding.low, fit.coding.high, fit.terms.is_share, strict=True)
    coded = "; ".join(f"{factor} {low:g} and {high:g}" for factor, low, high, is_share in levels if not is_share)
    degree = "First" if fit.order == 1 else "Reduced second" if fit.aliases else "Second"
    sentences = [
        f"{degree}-order surface of {fit.response}, from {len(fit.responses)} runs.",
        f"R-squared {fit.r_squared:.4f}.",
        *([f"Coded -1 and +1: {coded}."] if coded else []),
        *(
            f"{name} is categorical, and its terms are differences from {own[0]}."
            for name, own in fit.categories.items()
        ),
    ]
    if fit.mixture is not None:
        sentences.append(
            f"{', '.join(fit.mixture.factors)} are a mixture with the sum {fit.mixture.total:g}. Their terms are "
            "Scheffe's, in proportions."
        )
    yield " ".join(sentences)
    yield pd.DataFrame({"coefficient": fit.coefficients, "stderr": fit.stderr, "p": fit.pvalues})
    if fit.aliases:
        yield describe_aliases(fit.aliases, list(fit.coefficients))
    yield fit.anova
    if "residual" not in fit.anova.index:
        yield "There are as many terms as runs, so nothing can be tested. Add runs."
    elif pd.isna(fit.lack_of_fit.pvalue):
        yield "Lack of fit cannot be tested: that takes a repeated point, and more points than terms."
    elif fit.lack_of_fit.pvalue < 0.05:
        yield f"The lack of fit is significant (p = {fit.lack_of_fit.pvalue:.2g}): the surface misses some shape."
    if fit.terms.lacks_a_square:
        yield "Without its squares the surface cannot show a peak. For that, add centre points and axial runs."
    if not fit.factors:
        return
    views = list(islice(by_options(fit), MOST_SHOWN + 1)) if fit.order == 2 else [fit]
    for view in views[:MOST_SHOWN]:
        first, *rest = _shape(view)
        yield f"With {held_options(view)}: {first}" if view.held else first
        yield from rest
    if len(views) > MOST_SHOWN:
        yield "There are more combinations of options. See one with given(), or the best with optimum()."


def _shape(fit: "Fit") -> Iterable[str]:
    def named(values: Iterable[float]) -> str:
        return ", ".join(f"{factor} = {value:.7g}" for factor, value in zip(fit.factors, values, strict=True))

    if fit.stationary_point is None or fit.crest is None or fit.eigenvalues is None:
        yield f"Steepest ascent, in coded units: {named(fit.steepest_ascent)}."
        return
    eigenvalues = "Eigenvalues " + ", ".join(f"{value:.7g}" for value in fit.eigenvalues) + "."
    if fit.kind == "ridge":
        yield f"A ridge: the surface hardly bends in some direction. Its crest passes {named(fit.crest)}. {eigenvalues}"
    else:
        value = fit.surface()(fit.coding.coded(fit.stationary_point))
        yield f"A {fit.kind} at {named(fit.stationary_point)}, where {fit.response} is {value:.6g}. {eigenvalues}"
    if fit.is_extrapolated:
        yield "The stationary point lies outside the data. Follow the ridge path instead, with new runs."
