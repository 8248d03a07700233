"""What a search's runs say of its answer, beyond its value, and how that is put into the user's terms."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.problem.scales import Scales
from pyrsm.report.summary import binaries_of


class Alternative(NamedTuple):
    """A decision, with by how much it is worse than the answer."""

    x: Floats
    runs: int
    behind: float = 0.0
    interval: tuple[float, float] = (0.0, 0.0)
    breaks: tuple[str, ...] = ()
    is_ruled_out: bool = False


class Move(NamedTuple):
    """From the answer to a decision with one input changed, and by how much that is worse."""

    x: Floats
    behind: float
    breaks: tuple[str, ...] = ()


class Effect(NamedTuple):
    """Of one input or Choice. `ends` has two decisions, between which its best value may lie."""

    ends: Floats | None = None
    down: Move | None = None
    up: Move | None = None


@dataclass(frozen=True, eq=False)
class Findings:
    """The `sentence` says over what the gap holds, or why there is none. A Choice has its first binary's effect."""

    gap: float | None
    sentence: str
    alternatives: list[Alternative] = field(default_factory=list)
    effects: dict[int, Effect] = field(default_factory=dict)

    def to_user(self, scales: Scales) -> Self:
        def converted(own: Any) -> Any:
            return own and own._replace(x=scales.to_user(own.x))

        effects = {
            at: Effect(None if ends is None else scales.to_user(ends), converted(down), converted(up))
            for at, (ends, down, up) in self.effects.items()
        }
        return replace(self, alternatives=list(map(converted, self.alternatives)), effects=effects)

    def alternative_rows(self, problem: Problem, answer: Alternative) -> list[dict[str, Any]]:
        """If the findings list none, the `answer` stands alone. A name that a variable has gets a word in front."""
        rows = []
        for own in [answer, *self.alternatives[1:]]:
            values, (low, high) = problem.values_at(own.x), sorted(problem.sign * end + 0.0 for end in own.interval)
            binaries = {name for names in binaries_of(values).values() for name in names}
            facts: dict[str, Any] = {"runs": own.runs, "difference": problem.sign * own.behind + 0.0}
            facts |= {"difference_low": low, "difference_high": high}
            facts |= {} if problem.stochastic is None else {"breaks": ", ".join(own.breaks)}
            row = {name: value for name, value in values.items() if name not in binaries}
            rows.append(row | {f"its {name}" if name in row else name: fact for name, fact in facts.items()})
            rows[-1]["its ruled_out" if "ruled_out" in row else "ruled_out"] = own.is_ruled_out
        return rows

    def effect_rows(self, problem: Problem, x: Floats) -> dict[str, dict[str, Any]]:
        choices, rows = {at: own for own in problem.choices for at in own.binaries.tolist()}, {}
        for at in problem.inputs.tolist():
            if (name := choices[at].name if at in choices else problem.names[at]) in rows:
                continue
            ends, down, up = self.effects.get(at, Effect())
            moves = {"down": down, "up": up}
            row: dict[str, Any] = {"value": choices[at].chosen(x) if at in choices else float(x[at])}
            row["low"], row["high"] = (math.nan,) * 2 if ends is None else np.sort(ends[:, at]).tolist()
            lengths = [abs(own.x[at] - x[at]) for own in (up, down) if own and at not in choices]
            row["step"] = float(f"{max(lengths):.10g}") if lengths else math.nan
            row |= {side: problem.sign * own.behind + 0.0 if own else math.nan for side, own in moves.items()}
            if problem.stochastic is not None:
                row |= {f"{side}_breaks": ", ".join(own.breaks if own else ()) for side, own in moves.items()}
            rows[name] = row
        return rows
