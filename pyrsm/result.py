"""What a solve hands back."""

import html
import math
import textwrap
from dataclasses import InitVar, asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing
from pyrsm.report import export, markup, released, summary, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyrsm.report.landscape import Landscape

Status = Literal["converged", "budget", "time_limit", "interrupted", "infeasible", "unconfirmed", "error", "running"]


@dataclass(frozen=True, eq=False)
class Iteration:
    """The best decision after one iteration.

    Attributes:
        x: The decision.
        fun: The search's own estimate of its objective, which may be too good.
        stderr: The standard error of `fun`, or NaN if the method does not know it.
        nfev: The runs so far.
        nit: The iterations so far.
        bound: In a two-stage solve, a bound on the optimum over the scenarios in hand.
        unmet: The simulated constraints that the search could not show this decision to meet.
    """

    x: Floats
    fun: float
    nfev: int
    nit: int
    stderr: float = math.nan  # of `fun`, if the method knows it
    bound: float = math.nan  # two-stage only: on the optimum over the scenarios in hand
    unmet: tuple[str, ...] = ()  # the simulated constraints that the search could not show this decision to meet


@dataclass(frozen=True)
class Estimate:
    """The objective at one decision.

    Attributes:
        mean: Its estimate.
        stderr: The standard error of that estimate.
        interval: Its 95% confidence interval.
        nfev: The number of runs that were made for it.
        failures: How many of those failed, and were left out.
    """

    mean: float
    stderr: float
    interval: tuple[float, float]
    nfev: int
    failures: int

    def __str__(self) -> str:
        return f"{text.estimate(self.mean, self.interval)} from {text.runs(self.nfev, self.failures)}"

    def is_outside(self, lower: float, upper: float) -> bool:
        """Whether the whole interval is beyond one of these limits, by more than rounding."""
        rounding = 1e-7 * abs(self.mean) + 1e-12
        return self.interval[0] - rounding > upper or self.interval[1] + rounding < lower


@dataclass(frozen=True)
class ConstraintEstimate(Estimate):
    """An `Estimate` of a simulated constraint's body. If both sides of `a <= b` vary, that body is `a - b`.

    Attributes:
        limits: The body's lower and upper limit.
        is_met: Whether the runs confirmed the constraint.
        is_broken: Whether the runs showed that it is violated. If it is neither met nor broken, it is unconfirmed.
    """

    limits: tuple[float, float]
    is_met: bool
    is_broken: bool = False  # whether the runs show that it is violated; if neither, it is unconfirmed


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A decision, and an estimate of its objective from streams that the search never saw.

    Attributes:
        x: The unfixed variables as an array, in declared order. One that nothing uses and that has no value is left
            out.
        values: The same as a dict by name, followed by the option of each free Choice.
        fun: The objective at `x`.
        stderr: Its standard error.
        interval: Its 95% confidence interval, which need not be symmetric.
        gap: For a two-stage method, a 95% upper bound on the distance to the optimum, in the objective's units.
            Otherwise None.
        status: "budget", "converged", "time_limit", "interrupted", "unconfirmed", "infeasible", "error" or "running".
        success: Whether the status is "budget" or "converged".
        message: How the solve ended, in words, with remarks on what the method did.
        warnings: Sentences that each say what is doubtful, and what to do. An ordinary solve has none.
        constraints: A `ConstraintEstimate` for each simulated constraint, by name.
        history: An `Iteration` for each iteration.
        nfev: The number of runs, or of second-stage solves.
        nit: The number of iterations.
        failures: How many of the runs failed.
        reused: How many of the runs came from the journal.
        seed: The seed that was given or drawn.
        start: An `Estimate` of the objective at the start, from the few runs that the search made there; or None.
        unmet_at_start: The simulated constraints that those runs violated on average.
        sense: "minimize" or "maximize".
    """

    x: Floats
    values: dict[str, Any]  # one number for each entry of x, and then each Choice's option
    fun: float
    stderr: float
    interval: tuple[float, float]
    gap: float | None
    success: bool
    message: str
    nfev: int
    nit: int
    failures: int
    seed: int
    history: tuple[Iteration, ...]
    constraints: dict[str, ConstraintEstimate] = field(default_factory=dict)
    reused: int = 0  # of the `nfev` runs, those that came from the journal
    start: Estimate | None = None  # the objective there, from the runs that happened to be made there
    sense: Literal["minimize", "maximize"] = "minimize"
    status: Status = "budget"
    warnings: tuple[str, ...] = ()  # each says what is doubtful, and what to do
    unmet_at_start: tuple[str, ...] = ()  # the simulated constraints that the runs at the start violated on average
    _landscape: InitVar["Landscape | None"] = None  # no field, since JSON has each of those
    _runs: InitVar[pd.DataFrame | None] = None

    def __post_init__(self, _landscape: "Landscape | None", _runs: pd.DataFrame | None) -> None:
        vars(self).update(_landscape=_landscape, _runs=_runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "status" not in state:
            vars(self).update(released.later_fields(self))

    def __repr__(self) -> str:
        tables = [text.columns(rows) for rows in (summary.decision(self.values), summary.facts(self))]
        warnings = [textwrap.fill(f"Warning: {warning}", 100) for warning in self.warnings]
        return "\n\n".join([textwrap.fill(self.message, 100), *tables, *warnings])

    def _repr_html_(self) -> str:
        table = markup.table([*summary.decision(self.values), *summary.facts(self)])
        return f"<p>{html.escape(self.message)}</p>{table}{markup.warnings(self.warnings)}"

    def to_json(self) -> str:
        """The fields as a JSON object, with null for NaN and infinity. An option is given by its name or its text."""
        return export.to_json(asdict(replace(self, values=export.labelled(self.values))))

    def runs(self) -> pd.DataFrame:
        """All the runs, the prior ones first, in the form that `prior_runs` takes. A failed run's outputs are NaN."""
        if (runs := vars(self).get("_runs")) is None:
            raise UsageError(
                "This result has no table of runs: it is of a two-stage model, or an earlier release stored it. "
                "For its history, call to_frame()."
            )
        return runs.copy()

    def to_frame(self) -> pd.DataFrame:
        """The history: one row for each iteration, and a column for each variable."""
        return export.history_frame(self)

    def plot(self) -> "Figure":
        """Plot the search's estimate of the objective against the runs, and the final estimate with its interval.

        The band is two of the search's own standard errors, if the method knows them. It leaves out a surface's bias
        and the luck of selection, so trust the final interval. An amber cross marks each decision that was not shown to
        meet the simulated constraints.

        For a two-stage solve, the plot has the best decision's value and the bound from the cuts. With sampled data,
        those are for the sample in hand, and only the final point and its bound are for the true distribution.
        """
        from pyrsm.report import plots

        return plots.draw_progress(plots.new_figure(), self)

    def plot_path(self, variables: list[str] | None = None) -> "Figure":
        """Plot each of these variables against the runs. By default it shows all, or the 12 that moved most."""
        from pyrsm.report import plots

        variables = [variables] if isinstance(variables, str) else variables
        if unknown := [name for name in variables or () if name not in self.values]:
            raise UsageError(f"There is no variable {listing(unknown)}. There are {listing(self.values)}.")
        return plots.draw_paths(plots.new_figure(), self, variables)

    def plot_surface(self, variables: list[str] | None = None) -> "Figure":
        """Plot slices through the answer along these inputs, or by default along the 8 that matter most.

        The surface is a Gaussian process for each output, fitted now to at most 350 of the search's points. It is not
        the surface that the method steered by. The band is two posterior standard deviations. Each run is moved onto
        the slice with its residual, and is fainter the further it was moved. The green bar marks where the objective
        is within half the width of the answer's interval.

        An input in an equality takes other variables with it, by the least move that keeps the equality. All other
        variables stay at the answer. If the equality would need other integers, as for a total of binaries, those are
        held too, and the slice shows only the effect through the simulation. A cvar is drawn as if only the size of the
        noise varied, and not its shape.

        Raises:
            ValueError: If the result is of a two-stage method, or was pickled by release 0.1.0.
        """
        from pyrsm.report import plots, surface_plot

        land = surface_plot.landscape_of(self)
        variables = [variables] if isinstance(variables, str) else variables
        if unknown := [name for name in variables or () if name not in land.factors]:
            raise UsageError(f"There is no simulated input {listing(unknown)}. There are {listing(land.factors)}.")
        return surface_plot.draw_surface(plots.new_figure(), self, variables)
