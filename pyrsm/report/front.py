"""What `pareto` hands back."""

import html
import textwrap
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pyrsm.arrays import Floats
from pyrsm.errors import count
from pyrsm.report import export, markup, summary, text
from pyrsm.result import ConstraintEstimate, Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OF_THE_WHOLE = ("status", "success", "message", "warnings", "nfev", "failures", "reused", "seed")


class Goal(NamedTuple):
    """One of the objectives."""

    name: str
    sense: Literal["minimize", "maximize"]

    @property
    def sign(self) -> float:
        return 1.0 if self.sense == "minimize" else -1.0


@dataclass(frozen=True, eq=False)
class FrontIteration:
    """The front after one iteration, with a row for each point. `fun` is the search's own estimate."""

    x: Floats
    fun: Floats
    nfev: int
    nit: int


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A decision, with an estimate of each objective from streams that the search never saw."""

    x: Floats
    values: dict[str, Any]
    estimates: tuple[Estimate, ...]
    constraints: dict[str, ConstraintEstimate]

    @property
    def verdict(self) -> str:
        """The worst among its simulated constraints."""
        verdicts = {summary.verdict(own) for own in self.constraints.values()}
        return next((own for own in ("broken", "unconfirmed") if own in verdicts), "met")


class Front:
    """Decisions that trade the objectives against each other, from the best in the first objective to the worst.

    There are at most 20 points for two objectives and 40 for three, and fewer if that would leave a point under four
    final runs. A front also has the `status`, `success`, `message`, `warnings`, `nfev`, `failures`, `reused` and `seed`
    of a `Result`. Its status is "infeasible" or "unconfirmed" only if no point was shown to be feasible.

    Attributes:
        x: An array with a row for each point, and a column for each variable.
        fun: An array with a row for each point, and a column for each objective. It is from fresh runs.
        stderr: The standard errors of `fun`.
        intervals: The two ends of the 95% interval of each entry of `fun`, along a third axis.
        points: For each point, an object with its `x`, its `values` by name, its `estimates` and its `constraints`.
        history: The front after each iteration, with `x`, `fun`, `nfev` and `nit`.
    """

    def __init__(
        self,
        objectives: tuple[Goal, ...],
        points: tuple[FrontPoint, ...],
        history: tuple[FrontIteration, ...],
        whole: Result,
    ) -> None:
        """`whole` tells how the solve went."""
        self.objectives, self.points, self.history, self._whole = objectives, points, history, whole
        self.x = np.array([point.x for point in points])
        self.fun, self.stderr, self.intervals = (
            np.array([[getattr(own, part) for own in point.estimates] for point in points])
            for part in ("mean", "stderr", "interval")
        )
        self.status, self.success, self.message = whole.status, whole.success, whole.message
        self.warnings, self.seed = whole.warnings, whole.seed
        self.nfev, self.failures, self.reused = whole.nfev, whole.failures, whole.reused

    def __len__(self) -> int:
        return len(self.points)

    def runs(self) -> pd.DataFrame:
        """All the runs, in the form that `prior_runs` takes."""
        return self._whole.runs()

    def table(self) -> list[list[str]]:
        """As text, with a header. Of many variables, it has the first that differ between the points."""
        names = [name for name, _ in summary.settings(self.points[0].values)]
        most_variables = summary.MOST_VARIABLES_IN_A_ROW
        if len(names) > most_variables:
            names = [name for name in names if any(p.values[name] != self.points[0].values[name] for p in self.points)]
        names, has_limits = names[:most_variables], bool(self.points[0].constraints)
        rows = [["point", *(f"{own.name} (95% interval)" for own in self.objectives), *names]]
        rows[0] += ["constraints"] * has_limits
        for at, point in enumerate(self.points):
            estimates = [text.estimate(own.mean, own.interval).replace("95% interval ", "") for own in point.estimates]
            values = [text.cell(point.values[name]) for name in names]
            rows.append([str(at), *estimates, *values, *[point.verdict] * has_limits])
        return rows

    @property
    def effort(self) -> str:
        return f"{count(len(self), 'point')} from {text.runs(self.nfev, self.failures)}, seed {self.seed}"

    def __repr__(self) -> str:
        rows = self.table()
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        table = "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        facts = text.columns([("status", self.status), ("effort", self.effort)])
        warnings = [textwrap.fill(f"Warning: {warning}", 100) for warning in self.warnings]
        return "\n\n".join([textwrap.fill(self.message, 100), table, facts, *warnings])

    def _repr_html_(self) -> str:
        header, *rows = self.table()
        return f"<p>{html.escape(self.message)}</p>{markup.table(rows, header)}{markup.warnings(self.warnings)}"

    def to_frame(self) -> pd.DataFrame:
        """A row for each point: the variables, each objective with the ends of its interval, and any constraints."""
        first = self.points[0]
        estimated = [*(own.name for own in self.objectives), *first.constraints]
        columns = [*first.values, *(name + end for name in estimated for end in ("", " low", " high"))]
        rows = []
        for point in self.points:
            estimates = [*point.estimates, *point.constraints.values()]
            numbers = [number for own in estimates for number in (own.mean, *own.interval)]
            rows.append([*point.values.values(), *numbers, *[point.verdict] * bool(first.constraints)])
        columns += ["constraints"] * bool(first.constraints)
        return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="point"), columns)

    def to_json(self) -> str:
        """All but the history as a JSON object, with null for NaN and infinity."""
        fields = {name: getattr(self, name) for name in ("x", "fun", "stderr", "intervals", *OF_THE_WHOLE)}
        objectives, points = (
            [own._asdict() for own in self.objectives],
            [asdict(replace(own, values=export.labelled(own.values))) for own in self.points],
        )
        return export.to_json({"objectives": objectives, **fields, "points": points})

    def plot(self) -> "Figure":
        """Plot the points with their intervals. Three objectives get a panel for each pair."""
        from pyrsm.report import front_plot, plots

        return front_plot.draw_front(plots.new_figure(), self)
