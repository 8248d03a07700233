"""What a result keeps in order to draw its surface, and slices of that surface through the answer.

The surface is fitted when it is asked for, to the runs of whatever method made them. So it costs a solve nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import option_label
from pyrsm.problem.domains import Steps
from pyrsm.problem.problem import Problem
from pyrsm.problem.risk import Tail
from pyrsm.problem.symbolic import at_each_row, column
from pyrsm.surfaces.emulator import Emulator, as_sites, one_at_a_time, spread

MOST_RUNS, MOST_SITES = 3000, 350  # that a result keeps, and that a fit takes
GRID, DEVIATIONS = 81, 2.0
WARP_EVIDENCE = 1.0  # a search crowds its runs near the best, which a warp fits at the cost of the slopes around them
STRAYS = 0.02  # the share of the runs at either end of an input's range that a slice leaves out

# What the other variables do along a slice. They are held, against an equality, where it would need other integers.
Others = Literal["stay", "follow", "are held"]


class Rows(NamedTuple):
    """Constraints, `lower <= body <= upper`."""

    names: tuple[str, ...]
    body: ca.Function
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Landscape:
    """It holds none of the user's code, so that a result can be pickled."""

    names: tuple[str, ...]
    x: Floats
    bounds: Floats  # lower, and then upper
    sizes: Floats
    integer: Mask
    logged: Indices
    steps: Mapping[int, Steps]
    choices: Mapping[str, tuple[tuple[str, ...], Indices]]  # the options' labels, and their binaries
    inputs: Indices
    modelled: Indices
    reads: Mask  # modelled outputs by inputs
    tails: Mapping[int, Tail]
    objective: ca.Function
    sign: float
    exact: Rows
    simulated: Rows | None
    points: Floats  # this and the rest have a row for each run
    streams: Indices
    outputs: Floats

    @classmethod
    def of(
        cls, problem: Problem, x: Floats, logged: Indices, points: Floats, streams: Indices, outputs: Floats
    ) -> Self:
        kept = np.sort(np.random.default_rng(0).permutation(len(points))[:MOST_RUNS])
        exact, limits = problem.constraints, problem.stochastic
        return cls(
            names=problem.names,
            x=x,
            bounds=np.array([problem.lower, problem.upper]),
            sizes=problem.magnitude if problem.inputs.size else np.ones(x.size),
            integer=problem.integer,
            logged=logged,
            steps=dict(problem.steps),
            choices={own.name: (tuple(map(option_label, own.options)), own.binaries) for own in problem.choices},
            inputs=problem.inputs,
            modelled=problem.modelled_outputs,
            reads=problem.reads[problem.modelled_outputs][:, problem.inputs],
            tails=dict(problem.tails),
            objective=problem.objective,
            sign=problem.sign,
            exact=Rows(exact.names, exact.body, exact.lower, exact.upper),
            simulated=None if limits is None else Rows(limits.names, limits.body, limits.lower, limits.upper),
            points=points[kept],
            streams=streams[kept],
            outputs=outputs[kept],
        )

    @property
    def factors(self) -> dict[str, Indices]:
        """What can be sliced, with its variables: each Choice that a simulation reads, and each other input."""
        found = {name: own for name, (_, own) in self.choices.items() if np.isin(own, self.inputs).any()}
        binaries = {at for own in found.values() for at in own}
        return {self.names[at]: np.array([at]) for at in self.inputs if at not in binaries} | found

    @property
    def can_be_fitted(self) -> bool:
        return bool(self.inputs.size) and len(np.unique(self.points, axis=0)) > 2


class Slice(NamedTuple):
    """Along one factor. The quantities are the objective, and then each simulated constraint's body."""

    name: str
    places: Floats
    answer: float
    labels: tuple[str, ...]  # of the places, for a Choice
    scale: str  # "linear", "log" or "discrete"
    bounds: Floats
    others: Others
    fitted: Floats  # this and the band's ends are places by quantities
    low: Floats
    high: Floats
    broken: dict[str, Mask]  # the places where each constraint is violated
    run_places: Floats
    run_values: Floats  # runs by quantities
    run_distances: Floats  # from the slice, in ranges of the runs


class Slicer:
    """One Gaussian process for each output, over the inputs that its simulation reads."""

    def __init__(self, land: Landscape) -> None:
        self._land, self._is_logged = land, np.isin(land.inputs, land.logged)
        is_usable = np.all(land.points[:, self._is_logged] > 0, axis=1)
        self._points, self._streams = land.points[is_usable], land.streams[is_usable]
        scaled = self._scaled(np.vstack([self._points, land.x[land.inputs]]))
        self._origin, self._width = scaled.min(axis=0), np.where(np.ptp(scaled, axis=0) > 0, np.ptp(scaled, axis=0), 1)
        x, means = ca.SX.sym("x", land.x.size), ca.SX.sym("means", land.objective.numel_in(1))
        parts = [land.sign * land.objective(x, means), *([land.simulated.body(x, means)] if land.simulated else [])]
        both = ca.vertcat(x, means[land.modelled.tolist()])
        self._quantities = ca.Function("quantities", [both], [column(parts)])
        self._slopes = sparse.csr_array(
            ca.Function("slopes", [x], [ca.jacobian(land.exact.body(x), x)])(land.x).sparse()
        )
        outputs = land.outputs[is_usable]
        gradient = ca.Function("gradient", [both], [ca.gradient(land.sign * parts[0], both)])
        signs = np.where(gradient(np.append(land.x, np.median(outputs, axis=0))).full().ravel() < 0, -1.0, 1.0)
        self._emulators = []
        for at, output in enumerate(land.modelled.tolist()):
            if output in land.tails:
                outputs[:, at] = self._tail_scores(at, outputs[:, at], land.tails[output])
            self._emulators.append(self._fit(at, outputs[:, at], signs[land.x.size + at]))
        self._residuals = outputs - self._bands(self._points)[0]

    def _scaled(self, points: Floats) -> Floats:
        return np.where(self._is_logged, np.log(np.where(self._is_logged, points, 1)), points)

    def _coded(self, points: Floats, output: int | None = None) -> Floats:
        coded = (self._scaled(points) - self._origin) / self._width
        if output is None:
            return coded
        return coded[:, reads] if (reads := self._land.reads[output]).any() else 0 * coded[:, :1]

    def _fit(self, output: int, values: Floats, sign: float = 1.0) -> Emulator:
        sites = as_sites(self._coded(self._points, output), self._streams, values, MOST_SITES)
        return Emulator([sites], np.array([sign]), evidence=WARP_EVIDENCE)

    def _tail_scores(self, output: int, values: Floats, tail: Tail) -> Floats:
        """Numbers whose mean is the cvar, if only the noise's size varies and not its shape.

        With r a residual and s the fitted mean of |r|, they are `value + |r| * cvar(r / s) / mean(|r| / s)`.
        """
        coded = self._coded(self._points, output)
        residuals = values - self._fit(output, values).means(coded)[:, 0]
        if not (sizes := np.abs(residuals)).any():
            return values
        standard = residuals / np.maximum(self._fit(output, sizes).means(coded)[:, 0], sizes.mean() / 20)
        return values + sizes * tail.scores(standard, tail.threshold(standard)).mean() / np.abs(standard).mean()

    def _bands(self, points: Floats) -> Floats:
        """The means and the two ends, each as points by outputs."""
        bands = [own.bands(self._coded(points, at), DEVIATIONS) for at, own in enumerate(self._emulators)]
        return np.concatenate(bands, axis=-1)

    def _values(self, decisions: Floats, means: Floats) -> Floats:
        return at_each_row(self._quantities, np.hstack([decisions, means]))

    def _direction(self, variable: int) -> Floats | None:
        """A unit move of it, with the least move of other variables that keeps the equalities, to first order.

        Integers and variables on a bound stay, unless the equalities then cannot hold. None if that takes integers
        other than inputs, since only a search could move those.
        """
        land, direction = self._land, np.zeros(self._land.x.size)
        rows, direction[variable] = self._slopes[np.flatnonzero(land.exact.lower == land.exact.upper)], 1
        if not (miss := rows @ direction).any() or not np.isfinite(rows.data).all():
            return direction
        is_free = (land.bounds[0] < land.bounds[1]) & (direction == 0)
        is_inside = np.all(np.abs(land.bounds - land.x) > 1e-7 * land.sizes, axis=0) & ~land.integer
        is_simple = is_free & (~land.integer | np.isin(np.arange(land.x.size), land.inputs))
        for may_move in is_free & is_inside, is_free & ~land.integer, is_simple, is_free:
            units = may_move * land.sizes
            move = units * lsqr(rows @ sparse.diags_array(units), -miss, atol=1e-12, btol=1e-12)[0]
            if np.linalg.norm(rows @ move + miss) < 1e-6 * np.linalg.norm(miss):
                return None if may_move is is_free else direction + move
        return direction

    def _grid(self, variable: int, tried: Floats) -> tuple[Floats, str]:
        land, answer = self._land, self._land.x[variable]
        forth, back = (np.log, np.exp) if variable in land.logged else (np.asarray, np.asarray)
        ends = forth(np.append(np.quantile(tried, [STRAYS, 1 - STRAYS]), answer))
        margin = 0.05 * (
            np.ptp(ends) or np.ptp(forth(tried)) or (1 if variable in land.logged else land.sizes[variable])
        )
        low, high = np.clip(back([ends.min() - margin, ends.max() + margin]), *land.bounds[:, variable])
        grid = np.append(back(np.linspace(forth(low), forth(high), GRID)), answer)
        if variable in land.steps:
            steps = land.steps[variable]
            ranks = np.clip(steps.rank(grid), *steps.ranks_within(*land.bounds[:, variable]))
            return np.unique(steps.value(ranks)), "discrete"
        if land.integer[variable]:
            return np.unique(np.round(grid)), "discrete"
        return np.unique(grid), "log" if variable in land.logged else "linear"

    def along(self, name: str) -> Slice:
        """A run is moved onto the slice with its residual from the surface: a partial residual plot."""
        land, variables = self._land, self._land.factors[name]
        runs = np.tile(land.x, (len(self._points), 1))
        runs[:, land.inputs] = self._points
        others: Others = "stay"
        if labels := land.choices[name][0] if name in land.choices else ():
            places, scale, bounds = np.arange(len(labels), dtype=float), "discrete", np.zeros(0)
            answer, run_places = float(land.x[variables].argmax()), runs[:, variables].argmax(axis=1).astype(float)
            decisions = np.tile(land.x, (len(labels), 1))
            decisions[:, variables] = np.eye(len(labels))
        else:
            (at,) = variables.tolist()
            answer, run_places, bounds = float(land.x[at]), runs[:, at], land.bounds[:, at]
            (places, scale), direction = self._grid(at, run_places), self._direction(at)
            if direction is None:
                others, direction = "are held", 1.0 * (np.arange(land.x.size) == at)
            elif np.count_nonzero(direction) > 1:
                others = "follow"
            decisions = land.x + np.outer(places - answer, direction)
        inputs = np.clip(decisions, *land.bounds)[:, land.inputs]
        means, *ends = self._bands(inputs)
        fitted = self._values(decisions, means)
        fall, rise = spread(fitted, np.array([self._values(decisions, own) for own in one_at_a_time(means, *ends)]))
        shown = np.flatnonzero((places[0] <= run_places) & (run_places <= places[-1]))
        nearest = np.abs(run_places[shown, None] - places).argmin(axis=1)
        offsets = self._coded(self._points[shown]) - self._coded(inputs)[nearest]
        return Slice(
            *(name, places, answer, labels, scale, bounds, others),
            fitted=fitted,
            low=fitted - fall,
            high=fitted + rise,
            broken=self._broken(decisions, fitted[:, 1:], with_algebra=others != "are held"),
            run_places=run_places[shown],
            run_values=self._values(decisions[nearest], means[nearest] + self._residuals[shown]),
            run_distances=np.linalg.norm(offsets, axis=1),
        )

    def _broken(self, decisions: Floats, bodies: Floats, with_algebra: bool) -> dict[str, Mask]:
        land, slack = self._land, 1e-6 * self._land.sizes
        is_outside = (decisions < land.bounds[0] - slack) | (decisions > land.bounds[1] + slack)
        names, masks = [f"bounds of {name}" for name in land.names], [is_outside]
        judged = [(land.exact, at_each_row(land.exact.body, decisions), abs(self._slopes) @ slack + 1e-12)]
        for rows, values, leeway in judged * with_algebra + ([(land.simulated, bodies, 0.0)] if land.simulated else []):
            names += rows.names
            masks.append((values < rows.lower - leeway) | (values > rows.upper + leeway))
        return {name: own for name, own in zip(names, np.hstack(masks).T, strict=True) if own.any()}
