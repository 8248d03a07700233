"""What a solve hands back."""

import html
import math
import os
import textwrap
from dataclasses import InitVar, asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing
from pyrsm.report import export, markup, released, summary, text
from pyrsm.report.writing import Destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyrsm.report.defence import Defence
    from pyrsm.report.landscape import Landscape

Status = Literal[
    "converged", "budget", "solver_limit", "time_limit", "interrupted", "infeasible", "unconfirmed", "error", "running"
]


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


@dataclass(frozen=True)
class Evaluation(Estimate):
    """An `Estimate` of the objective, from `evaluate`.

    Attributes:
        outputs: An `Estimate` of each output's mean, named as in `Result.runs`.
        constraints: A `ConstraintEstimate` for each simulated constraint. It is met if its whole interval is.
    """

    outputs: dict[str, Estimate] = field(default_factory=dict, hash=False)
    constraints: dict[str, ConstraintEstimate] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return "\n".join(filter(None, [super().__str__(), text.columns(summary.simulated(self.mean, self))]))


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
        gap: A 95% upper bound on how much better the optimum is, in the objective's units. The message says over
            which decisions it holds. It is None if the runs support no bound, and the message then says why.
        status: "budget", "converged", "solver_limit", "time_limit", "interrupted", "unconfirmed", "infeasible",
            "error" or "running".
        success: Whether the status is "budget", "converged" or "solver_limit".
        message: How the solve ended, in words, with remarks on what the method did.
        warnings: Sentences that each say what is doubtful, and what to do. An ordinary solve has none.
        constraints: A `ConstraintEstimate` for each simulated constraint, by name.
        outputs: An `Estimate` of each output's mean at `x`, named as in `runs`.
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
    outputs: dict[str, Estimate] = field(default_factory=dict, kw_only=True)  # so that the next two keep their places
    _landscape: InitVar["Landscape | None"] = None  # no field, since JSON has each of those
    _runs: InitVar[pd.DataFrame | None] = None
    _defence: InitVar["Defence | None"] = None
    _costs: InitVar[tuple[Floats, Floats] | None] = (
        None  # of the second stage in each scenario, and their probabilities
    )

    def __post_init__(
        self,
        _landscape: "Landscape | None",
        _runs: pd.DataFrame | None,
        _defence: "Defence | None",
        _costs: tuple[Floats, Floats] | None,
    ) -> None:
        vars(self).update(_landscape=_landscape, _runs=_runs, _defence=_defence, _costs=_costs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"outputs": {}} | state)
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

    def alternatives(self) -> pd.DataFrame:
        """The answer, and then its rivals with other options or integers, the best first. It costs no run.

        Beside the variables, the columns are `runs`, those that the search made there; `difference`, the rival's
        objective less the answer's, with its 95% interval `difference_low` to `difference_high`; `breaks`, the
        simulated constraints that it seems to violate; and `ruled_out`, whether the runs show that it is worse or
        infeasible. That verdict allows for the number of rivals, so it takes more than an interval that leaves out 0.
        """
        return self._defended("alternatives").alternatives()

    def sensitivity(self) -> pd.DataFrame:
        """One row for each simulated input. It costs no run, and has NaN for what the runs cannot tell.

        `value` is the input's value in the answer, and `low` to `high` is where its best value may lie, at 95%. `down`
        and `up` are the objective's change if it alone moves by one `step`, which is 1 for an integer. They are NaN
        where the bounds or the algebra forbid that. `down_breaks` and `up_breaks` name the simulated constraints that
        the move seems to violate. For a Choice, `down` is for its best other option, and `up` for its worst.
        """
        return self._defended("sensitivity").sensitivity()

    def _defended(self, what: str) -> "Defence":
        if (defence := vars(self).get("_defence")) is None:
            raise UsageError(
                f"This result has no {what}: it is of a two-stage method, or an earlier release stored it. "
                "To weigh other decisions against it, call pyrsm.compare."
            )
        return defence

    def to_html(self, path: str | os.PathLike[str] | None = None, title: str = "Result") -> str:
        """The report, as one page that needs no other file. With a path, it is also written there.

        Raises:
            ValueError: If a file of that name exists, and is not an earlier report.
        """
        from pyrsm.report.page import report_page  # Matplotlib is slow to import

        page = report_page(self, title)
        if path is not None:
            file = Destination(Path(path).expanduser(), "report", markup.is_report)
            file.write(page.encode("utf-8", "backslashreplace"))
        return page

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
