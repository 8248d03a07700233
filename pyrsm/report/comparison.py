"""What `compare` hands back."""

import html
import math
import textwrap
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from pyrsm.errors import UsageError, count, listing
from pyrsm.report import export, markup, summary, text
from pyrsm.result import Estimate, Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Compared(NamedTuple):
    """One decision of a comparison.

    Attributes:
        differences: From the first decision: in the objective, each simulated constraint and each output.
        broken: The algebraic constraints that it violates.
    """

    values: dict[str, Any]
    evaluation: Evaluation
    differences: list[Estimate]
    broken: tuple[str, ...]

    @property
    def estimates(self) -> list[Estimate]:
        """In the order of the `differences`."""
        return [self.evaluation, *self.evaluation.constraints.values(), *self.evaluation.outputs.values()]

    @property
    def verdict(self) -> str:
        """On all the constraints: "met", "unconfirmed" or "broken"; or "failed" if no run finished."""
        verdicts = {*map(summary.verdict, self.evaluation.constraints.values()), *["broken"] * bool(self.broken)}
        if math.isnan(self.evaluation.mean):
            return "failed"
        return next((own for own in ("broken", "unconfirmed") if own in verdicts), "met")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Decisions that were run on the same streams. `comparison[name]` is what `evaluate` would give for one.

    Attributes:
        contenders: The names of those that may be the best feasible one. The best is among them 95% of the time.
        sense: "minimize" or "maximize".
        seed: The seed that was given or drawn.
        warnings: Sentences that each say what is doubtful, and what to do.
    """

    _decisions: dict[str, Compared]
    contenders: list[str]
    sense: str
    seed: int
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Evaluation:
        return self._decision(name).evaluation

    def _decision(self, name: str) -> Compared:
        if name not in self._decisions:
            raise UsageError(f"There is no decision '{name}'. There are {listing(self._decisions)}.")
        return self._decisions[name]

    @property
    def _quantities(self) -> list[str]:
        """An output keeps its name, so whatever shares that is told apart."""
        first = next(iter(self._decisions.values())).evaluation
        constraints = [f"{name} (constraint)" if name in first.outputs else name for name in first.constraints]
        is_taken = "objective" in [*constraints, *first.outputs]
        return ["the objective" if is_taken else "objective", *constraints, *first.outputs]

    def difference(self, name: str, quantity: str | None = None) -> Estimate:
        """This decision's objective less that of the first decision; or the same for an output or a constraint.

        A constraint that has an output's name is called "name (constraint)".
        """
        if quantity is not None and quantity not in self._quantities:
            raise UsageError(f"There is no output or constraint '{quantity}'. There are {listing(self._quantities)}.")
        return self._decision(name).differences[0 if quantity is None else self._quantities.index(quantity)]

    def to_frame(self) -> pd.DataFrame:
        """One row for each decision and quantity: its mean, and its difference from the first, with 95% intervals."""
        rows = {
            (name, quantity): [own.mean, *own.interval, change.mean, *change.interval, own.failures]
            for name, each in self._decisions.items()
            for quantity, own, change in zip(self._quantities, each.estimates, each.differences, strict=True)
        }
        columns = ["mean", "low", "high", "difference", "difference_low", "difference_high", "missing"]
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["decision", "quantity"]), columns
        )

    def to_json(self) -> str:
        """Each decision's values, estimates and differences, and then the attributes."""
        decisions = {
            str(name): {
                "values": export.labelled(own.values),
                **asdict(own.evaluation),
                "differences": dict(zip(self._quantities, map(asdict, own.differences), strict=True)),
                "verdict": own.verdict,
            }
            for name, own in self._decisions.items()
        }
        rest = {"contenders": list(map(str, self.contenders)), "sense": self.sense, "seed": self.seed}
        return export.to_json({"decisions": decisions, **rest, "warnings": self.warnings})

    def plot(self, quantities: list[str] | None = None) -> "Figure":
        """Plot each difference from the first decision with its interval: of these quantities, or of the first six."""
        from pyrsm.report import plots

        shown = (
            [quantities]
            if isinstance(quantities, str)
            else quantities or [self._quantities[at] for at in self._shown[:6]]
        )
        first, *others = self._decisions
        found = {own: {str(name): self.difference(name, own) for name in others} for own in shown}
        return plots.draw_differences(plots.new_figure(), found, str(first))

    @property
    def _shown(self) -> list[int]:
        """The quantities, but for an output that only repeats the objective or a constraint."""
        means = [
            tuple(own.estimates[at].mean for own in self._decisions.values()) for at in range(len(self._quantities))
        ]
        others = 1 + len(next(iter(self._decisions.values())).evaluation.constraints)
        return [at for at, own in enumerate(means) if at < others or not summary.repeats(own, means[:others])]

    def _opening(self) -> str:
        first, own = next(iter(self._decisions.items()))
        if not self.contenders:
            ending = "None of them is feasible."
        elif len(self.contenders) > 1:
            ending = f"The runs cannot tell which of {listing(self.contenders)} is best."
        elif self._decisions[self.contenders[0]].verdict == "met":
            ending = f"The best is '{self.contenders[0]}'."
        else:
            ending = f"Only '{self.contenders[0]}' may be feasible, but the runs do not confirm that."
        opening = f"Each decision had {count(own.evaluation.nfev, 'run')} on common streams, with seed {self.seed}."
        return f"{opening} The objective is to {self.sense}, and differences are from '{first}'. {ending}"

    def _rows(self, name: str) -> list[tuple[str, str, str]]:
        own, is_first, shown = self._decisions[name], name == next(iter(self._decisions)), self._shown
        settings = [dict(summary.settings(each.values)) for each in self._decisions.values()]
        differing = [row for row in summary.settings(own.values) if len({each[row[0]] for each in settings}) > 1]
        rows = [(*row, "") for row in summary.shortened(differing, "variables")]
        verdicts = ["", *(f": {summary.verdict(each)}" for each in own.evaluation.constraints.values())]
        for at in shown[: summary.MOST_VARIABLES_SHOWN]:
            estimate, change = own.estimates[at], own.differences[at]
            level = text.estimate(estimate.mean, estimate.interval) + "".join(verdicts[at : at + 1])
            difference = "" if is_first else f"difference {text.estimate(change.mean, change.interval)}"
            rows.append((self._quantities[at], level, difference))
        rows += [("...", "more in to_frame()", "")] * (len(shown) > summary.MOST_VARIABLES_SHOWN)
        rows += [("failed", count(own.evaluation.failures, "run"), "")] * bool(own.evaluation.failures)
        return rows + [("breaks", listing(own.broken), "")] * bool(own.broken)

    def __repr__(self) -> str:
        tables = [f"{name}\n{text.columns(self._rows(name))}" for name in self._decisions]
        warnings = [textwrap.fill(f"Warning: {warning}", 100) for warning in self.warnings]
        return "\n\n".join([textwrap.fill(self._opening(), 100), *tables, *warnings])

    def _repr_html_(self) -> str:
        tables = [markup.table(self._rows(name), [str(name), "", ""]) for name in self._decisions]
        return f"<p>{html.escape(self._opening())}</p>{''.join(tables)}{markup.warnings(self.warnings)}"
