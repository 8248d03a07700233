"""A surface fitted to an experiment, and what can be asked of it.

The intercept is the first block's, and predictions average over the blocks unless one is named. `optimum` and
`ridge_path` choose among the options of a categorical factor.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from pyrsm.analysis import printing
from pyrsm.analysis.aliasing import Aliases
from pyrsm.analysis.cells import folded
from pyrsm.analysis.limits import Limits
from pyrsm.analysis.terms import Terms
from pyrsm.arrays import Floats, Indices
from pyrsm.errors import InfeasibleError, UsageError, describe, listing
from pyrsm.report.export import to_json
from pyrsm.surfaces.canonical import Canonical, canonical_analysis
from pyrsm.surfaces.inference import LeastSquares, anova_of_terms
from pyrsm.surfaces.regression import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLATNESS = 0.1  # an eigenvalue below this share of the largest may be a ridge's


@dataclass(frozen=True, eq=False)
class Prediction:
    """Floats for one point, and arrays for several. The intervals are at 95%."""

    mean: Any
    stderr: Any
    interval: tuple[Any, Any]  # of the mean
    run_interval: tuple[Any, Any]  # of one new run


class Fit:
    """A response surface that was fitted to an experiment.

    Coefficients, eigenvalues and directions are in coded units. Points are in natural units, in the order of `factors`.
    Whatever depends on a categorical factor averages over its options, unless one is named or `given`.
    A fit that lacks a square has no canonical analysis, just as a plane has none.

    Attributes:
        factors: The names of the numeric factors.
        categories: The options of each categorical factor.
        mixture: The factors that were fitted as a mixture, or None.
        coefficients: A dict by term.
        stderr: Their standard errors.
        aliases: By term that was left out, since the design cannot estimate it: the multiple of it that each
            coefficient holds.
        r_squared: The share of the response's variance that the fit explains.
        lack_of_fit: The test's `statistic` and `pvalue`, which are NaN unless a point was repeated within a block.
    """

    def __init__(
        self,
        response: str,
        terms: Terms,
        names: list[str],
        found: LeastSquares,
        points: Floats,
        indicators: Floats,
        responses: Floats,
        labels: list[str],
        blocks: Indices,
        aliases: Aliases,
    ) -> None:
        """`points` are coded. `blocks` gives each run's position in `labels`."""
        self.response, self.terms, self.order, self.coding = response, terms, terms.order, terms.coding
        self.factors, self.categories, self.mixture = terms.coding.factors, terms.categories, terms.mixture
        self.points, self.responses = self.coding.natural(points), responses
        self.points[np.abs(self.points) < 1e-14 * np.abs(self.coding.unit)] = 0
        self.held: dict[str, Any] = {}
        self.aliases = aliases
        self._found, self._labels, self._indicators = found, labels, indicators
        linear, both = (replace(terms, order=own).columns(points, indicators, points[:, :0]) for own in (1, self.order))
        runs = np.hstack([points, indicators])
        self._anova = anova_of_terms(runs, linear, both if self.order == 2 else None, responses, blocks)
        self.coefficients = dict(zip(names, found.coefficients.tolist(), strict=True))
        self.stderr = dict(zip(names, found.stderr.tolist(), strict=True))
        self.lack_of_fit, self.r_squared = self._anova.lack_of_fit_test, self._anova.r_squared
        self._reach = float(np.linalg.norm(points, axis=1).max())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit pickled by release 0.1.0 has numeric factors only."""
        plain = {"terms": Terms(state["coding"], state["order"], {}), "categories": {}, "mixture": None, "held": {}}
        vars(self).update(plain | {"aliases": {}, "_indicators": state["points"][:, :0]} | state)

    def given(self, options: Mapping[str, Any]) -> "Fit":
        """The same fit with these categorical factors held, so that its analysis is that of their own surface."""
        if not isinstance(options, Mapping):
            raise UsageError(f"given takes a dict of options by factor, not {describe(options)}.")
        view = copy.copy(self)
        view.held = self.held | {name: self.option(name, option) for name, option in options.items()}
        for cached in ("_exact", "_judged"):
            vars(view).pop(cached, None)
        return view

    def option(self, factor: str, given: Any) -> Any:
        """The option that is spelled so."""
        if factor not in self.categories:
            advice = f"Those are {listing(self.categories)}." if self.categories else "This fit has none."
            raise UsageError(f"'{factor}' is no categorical factor. {advice}")
        options = self.categories[factor]
        if not (found := [own for own in options if folded(str(own)) == folded(str(given))]):
            raise UsageError(f"'{factor}' has no option {describe(given)}. Its options are {listing(options, 20)}.")
        return found[0]

    @property
    def has_held_options(self) -> Any:
        """For each run, whether it was made with the options that are `given`."""
        wanted = np.array(self._option_weights({}))
        is_held = np.array([name in self.held for name, own in self.categories.items() for _ in own[1:]], bool)
        return np.all((self._indicators == wanted)[:, is_held], axis=1)

    @property
    def pvalues(self) -> dict[str, float]:
        """The two-sided p-value of each coefficient."""
        with np.errstate(all="ignore"):
            ratios = np.abs(self._found.coefficients / self._found.stderr)
        return dict(
            zip(self.coefficients, (2 * stats.t.sf(ratios, self._found.residual.freedom)).tolist(), strict=True)
        )

    @property
    def anova(self) -> pd.DataFrame:
        """Sequential sums of squares. Lack of fit and pure error are the residual's two parts."""
        table, rows = self._anova, {}
        errors = dict.fromkeys(["blocks", "first_order", "second_order"], table.residual)
        for name, error in (errors | {"residual": None, "lack_of_fit": table.pure_error, "pure_error": None}).items():
            if (source := getattr(table, name)).freedom:
                test = (math.nan, math.nan) if error is None else asdict(source.against(error)).values()
                rows[name.replace("_", " ")] = [source.freedom, source.squares, source.mean_square, *test]
        return pd.DataFrame.from_dict(rows, "index", columns=["df", "sum of squares", "mean square", "F", "p"])

    @property
    def steepest_ascent(self) -> Floats:
        """The direction of steepest ascent at the design's centre, as a coded unit vector."""
        gradient = self.terms.basis @ (self.surface().gradient @ self.terms.basis)
        return gradient / (np.linalg.norm(gradient) or 1)

    @property
    def stationary_point(self) -> Floats | None:
        """Where the slope is zero, or None for a plane. On a ridge it may be far from the data: see `crest`."""
        return None if self._exact is None else self.coding.natural(self._exact.stationary_point)

    @property
    def eigenvalues(self) -> Floats | None:
        """The eigenvalues of the quadratic part, from the highest down, or None for a plane."""
        return None if self._exact is None else self._exact.eigenvalues

    @property
    def eigenvectors(self) -> Floats | None:
        """An array with one column for each eigenvalue, or None for a plane."""
        return None if self._exact is None else self._exact.axes

    @property
    def kind(self) -> str | None:
        """The surface's shape: "minimum", "maximum", "saddle" or "ridge", or None for a plane.

        It is a ridge if an eigenvalue is at most a tenth of the largest, and also either is not significant at 5% or
        puts the stationary point beyond the runs. Follow `ridge_path` then, and not the stationary point.
        """
        return None if self._judged is None else self._judged.kind

    @property
    def crest(self) -> Floats | None:
        """On a ridge, its point that is nearest to the design's centre. Otherwise the stationary point."""
        return None if self._judged is None else self.coding.natural(self._judged.stationary_point)

    @property
    def is_extrapolated(self) -> bool:
        """Whether the stationary point is further from the centre than any run, or has a negative share."""
        if self._exact is None:
            return False
        point = self._exact.stationary_point
        return bool(np.linalg.norm(point) > self._reach or np.any(self.coding.natural(point)[self.terms.is_share] < 0))

    def predict(self, points: Any, block: Any = None) -> Prediction:
        """Predict the response at one point or several, which are given by factor name or in factor order.

        Returns:
            An object with the `mean`, its `stderr` and 95% `interval`, and the `run_interval` of one new run. They are
            averaged over the blocks, unless `block` names one.
        """
        columns, size = [*self._in_factor_order(points), *self._option_weights(points)], len(self.factors)
        try:
            natural = np.array(np.broadcast_arrays(*columns), float).T
        except (TypeError, ValueError):
            raise UsageError(f"predict needs numbers, as many for each factor, not {describe(points)}.") from None
        settings, indicators = np.split(natural.reshape(-1, len(columns)), [size], axis=1)
        settings = settings if self.mixture is None else self.mixture.rescaled(self.factors, settings)
        blocks = np.tile(self._block_weights(block), (len(settings), 1))
        rows, found = self.terms.columns(self.coding.coded(settings), indicators, blocks), self._found
        mean = (rows @ found.coefficients).reshape(natural.shape[:-1])[()]
        stderr = np.sqrt(np.sum(rows @ found.covariance * rows, axis=1)).reshape(natural.shape[:-1])[()]
        quantile = stats.t.ppf(0.975, found.residual.freedom)
        near, far = quantile * stderr, quantile * np.sqrt(stderr**2 + found.residual.mean_square)
        return Prediction(mean, stderr, (mean - near, mean + near), (mean - far, mean + far))

    def optimum(self, maximize: bool = False, bounds: Any = None, constraints: Any = ()) -> dict[str, Any]:
        """The best setting of each factor, in the region of the runs.

        That region is each factor's range in the runs, no further from the centre than the furthest run.

        The answer is the global optimum if no limit binds. So it is for a bowl, or a hill when maximizing, under linear
        constraints. Otherwise it is the best that Ipopt finds from up to 5 + 2k starts, for k numeric factors. Write a
        constraint with arithmetic and NumPy, and without `if`, `max` or the `math` module.

        Args:
            maximize: Whether the highest response is best.
            bounds: By factor: (lower, upper), one number to hold it at, or the options that are allowed.
            constraints: Comparisons, like `lambda f: f["Time"] + f["Temp"] <= 260`, where f is a dict by factor; or
                SciPy's constraints, on the numeric factors in their order.

        Raises:
            InfeasibleError: If no point of the region satisfies the bounds and the constraints.
        """
        if not isinstance(maximize, bool | np.bool_):
            raise UsageError(f"maximize must be True or False, not {describe(maximize)}.")
        limits = Limits(self, bounds, constraints, within_runs=True)
        if (found := limits.lowest(-1 if maximize else 1, self._reach * (1 + 1e-9))) is None:
            raise InfeasibleError(
                "No point in the region of the runs was found to satisfy the bounds and the constraints. Loosen them, "
                "or add runs where they hold."
            )
        return found

    def steepest_path(self, distances: Iterable[float] | None = None, descent: bool = False) -> pd.DataFrame:
        """Points on the straight line of steepest ascent from the centre, at these coded distances."""
        radii = self._radii(distances)
        points = self.coding.natural(radii[:, None] * self.steepest_ascent * (-1 if descent else 1))
        exists = np.all(points[:, self.terms.is_share] > -1e-12, axis=1)
        rows = [dict(zip(self.factors, point, strict=True)) | self.held for point in points]
        return self._path(radii, [row if own else None for row, own in zip(rows, exists, strict=True)], list(self.held))

    def ridge_path(
        self, distances: Iterable[float] | None = None, descent: bool = False, bounds: Any = None, constraints: Any = ()
    ) -> pd.DataFrame:
        """Ridge analysis: the highest point at each coded distance from the centre, or with `descent` the lowest.

        `bounds` and `constraints` are those of `optimum`. A distance at which they leave no point has a row of NaN.
        """
        radii, limits = self._radii(distances), Limits(self, bounds, constraints, within_runs=False)
        rows = [limits.lowest(1 if descent else -1, radius, on_sphere=True) for radius in radii]
        return self._path(radii, rows, list(self.categories))

    def expression(self, variables: Any, block: Any = None) -> Any:
        """The surface in these Pyomo variables, which are in natural units: by factor name, or in factor order.

        A categorical factor goes by name, and is a `Choice` or one of its options.
        """
        coding, (coefficients, effects) = self.coding, self.terms.split(self._found.coefficients)
        pairs = zip(self._in_factor_order(variables), coding.middle.tolist(), coding.unit.tolist(), strict=True)
        coded = [(variable - middle) / unit for variable, middle, unit in pairs]
        entries = self.terms.entries(coded, self._option_weights(variables))
        terms = zip(coefficients.tolist(), self.terms.pairs, strict=True)
        level = float(effects @ self._block_weights(block))
        return level + sum(coefficient * entries[a] * entries[b] for coefficient, (a, b) in terms)

    def surface(self) -> Surface:
        """In the coded factors."""
        weights = np.array(self._option_weights({}), float)
        return self.terms.surface(self._found.coefficients, weights, self._block_weights(None))

    def plot(self, at: Any = None) -> "Figure":
        """Plot contours for each pair of factors with the runs, or a triangle for each three shares of a mixture.

        The other factors are held `at` a point. By default that is the stationary point if it is among the runs, and
        otherwise the centre.
        """
        from pyrsm.analysis.contours import contour_figure  # Matplotlib is slow to import

        if at is None:
            return contour_figure(self, None)
        options = {name: at[name] for name in self.categories if hasattr(at, "keys") and name in at}
        return contour_figure(self.given(options), np.array(self._in_factor_order(at), float))

    def to_json(self) -> str:
        """The coefficients, the analysis of variance and the canonical analysis as a JSON object."""
        names = ["response", "factors", "order", "coefficients", "stderr", "pvalues", "r_squared", "steepest_ascent"]
        names += ["stationary_point", "eigenvalues", "eigenvectors", "kind", "crest", "aliases"]
        levels = dict(zip(self.factors, zip(self.coding.low, self.coding.high, strict=True), strict=True))
        tables: dict[str, Any] = {
            "levels": levels,
            "anova": self.anova.to_dict("index"),
            "lack_of_fit": asdict(self.lack_of_fit),
        }
        tables |= {"categories": self.categories, "mixture": self.mixture and asdict(self.mixture)}
        if self.categories:
            tables["by_options"] = [
                {"options": view.held} | {name: getattr(view, name) for name in ("kind", "stationary_point", "crest")}
                for view in printing.by_options(self)
            ]
        return to_json({name: getattr(self, name) for name in names} | tables)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str:
        return printing.as_html(self)

    @cached_property
    def _exact(self) -> Canonical | None:
        surface = self.surface().composed(self.terms.basis)
        if surface.hessian is None or not self.factors or self.terms.lacks_a_square:
            return None
        is_rounding = np.abs(surface.hessian).max() <= 1e-12 * np.abs(self.responses).max()
        return self._canonical(Surface(surface.level, surface.gradient) if is_rounding else surface)

    def _canonical(self, surface: Surface, flatness: float = 1e-9) -> Canonical:
        """From a surface along the basis, to coded factors. A mixture thus has one axis fewer than it has shares."""
        found, basis = canonical_analysis(surface, flatness), self.terms.basis
        return replace(found, stationary_point=basis @ found.stationary_point, axes=basis @ found.axes)

    @cached_property
    def _judged(self) -> Canonical | None:
        """A small eigenvalue counts as zero if the data cannot tell it from zero, or its axis peaks outside them."""
        if (exact := self._exact) is None or not exact.eigenvalues.any():
            return exact
        found, axes = self._found, exact.axes.T
        others = (np.zeros((len(axes), size)) for size in (self._indicators.shape[1], len(self._labels) - 1))
        indicators, blocks = others
        ahead, here, behind = (self.terms.columns(side * axes, indicators, blocks) for side in (1, 0, -1))
        contrasts = (ahead + behind) / 2 - here  # an eigenvalue is half the second difference along its axis
        variances = np.sum(contrasts @ found.covariance * contrasts, axis=1)
        margins = stats.t.ppf(0.975, found.residual.freedom) * np.sqrt(variances)
        shares = np.abs(exact.eigenvalues) / np.abs(exact.eigenvalues).max()
        is_vague = (np.abs(exact.eigenvalues) < margins) | (np.abs(exact.stationary_point @ exact.axes) > self._reach)
        flatness = 1e-9 + shares[is_vague & (shares <= FLATNESS)].max(initial=0)
        return self._canonical(self.surface().composed(self.terms.basis), flatness)

    def _block_weights(self, block: Any) -> Floats:
        shares = np.full(len(self._labels), 1 / len(self._labels))
        if block is not None:
            if str(block) not in self._labels:
                advice = f"The blocks are {listing(self._labels)}." if any(self._labels) else "This fit has none."
                raise UsageError(f"There is no block {describe(block)}. {advice}")
            shares = np.eye(shares.size)[self._labels.index(str(block))]
        return shares[1:]

    def _option_weights(self, point: Any) -> list[Any]:
        """The indicator of each option but a factor's first: numbers, arrays, or the binaries of a Choice."""
        weights: list[Any] = []
        for name, options in self.categories.items():
            if hasattr(point, "keys") and name in point:
                given = point[name]
            elif (given := self.held.get(name)) is None:
                weights += [1 / len(options)] * (len(options) - 1)
                continue
            if hasattr(given, "chosen"):
                binaries = {self.option(name, option): binary for option, binary in given.chosen.items()}
                weights += [binaries.get(option, 0) for option in options[1:]]
            elif np.ndim(given):
                chosen = [self.option(name, entry) for entry in given]
                weights += [np.array([own == option for own in chosen], float) for option in options[1:]]
            else:
                weights += [float(self.option(name, given) == option) for option in options[1:]]
        return weights

    def _in_factor_order(self, given: Any) -> list[Any]:
        """One entry for each factor."""
        if hasattr(given, "keys"):
            if self.categories and isinstance(given, Mapping):  # a misspelt name would be averaged over
                self._check_names(given)
            if all(name in given for name in self.factors):
                return [given[name] for name in self.factors]
            entries = [] if isinstance(given, Mapping | pd.DataFrame | pd.Series) else list(given.values())
        else:
            entries = list(given) if isinstance(given, Iterable) else [given]
            if entries and all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
                entries = list(zip(*entries, strict=False)) if len({len(entry) for entry in entries}) == 1 else []
        if len(entries) != len(self.factors):
            raise UsageError(f"Give one entry for each of {listing(self.factors, 20)}, not {describe(given)}.")
        return entries

    def _check_names(self, given: Mapping[str, Any]) -> None:
        unknown = [name for name in given if name not in (*self.factors, *self.categories, self.response)]
        if unknown and any(name not in given and name not in self.held for name in self.categories):
            raise UsageError(
                f"{listing(unknown)} is no factor. Those are {listing([*self.factors, *self.categories])}."
            )

    def _radii(self, distances: Iterable[float] | None) -> Floats:
        if not self.factors:
            raise UsageError("A path needs a numeric factor. Use optimum() for the best options.")
        furthest = max(self._reach, 2 * (self.mixture is None))
        radii = np.arange(0, furthest + 0.01, 0.25) if distances is None else np.array(distances, float, ndmin=1)
        if not (radii.size and np.all(radii >= 0)):
            raise UsageError("distances must be numbers from zero up. To go downhill, pass descent=True.")
        return radii.astype(float)

    def _path(self, radii: Floats, rows: list[dict[str, Any] | None], categorical: list[str]) -> pd.DataFrame:
        names, table = [*self.factors, *categorical], []
        for row in rows:
            if row is None:
                table.append([math.nan] * (len(names) + 3))
            else:
                found = self.predict(row)
                table.append([*(row[name] for name in names), found.mean, *found.interval])
        return pd.DataFrame(table, pd.Index(radii, name="distance"), [*names, self.response, "low", "high"])
