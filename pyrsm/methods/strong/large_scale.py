"""The options of STRONG-LS.

The default adds these rules to the paper's:
- `screening_effort`: An effect between the thresholds can keep a test going for long. A test that runs out of runs
  calls the input important if its estimate is nearer to the upper threshold, and clearly above the lower.
- `most_factors`: A quadratic in 200 inputs would have 20,301 terms, so only the largest effects are kept.
- `least_share`: Moving 15 of 200 equal inputs gains little, so the step is then linear in all of them.
- `adaptive_radius`: The budget buys too few iterations to shrink by tenths. After a clear loss, the radius shrinks to
  between a half and a quarter. After a clear gain, it shrinks to twice the step's length, but not below a quarter.
  Clear means significant at the 1% level. If the outcome is unclear, the search stays in stage II. If the prescreen
  also saw only noise, the radius doubles, up to `second_order_radius`, since a wider design sees through more noise.
- `remember_factors`: An input near its best value has no slope to find, but a quadratic can still place it.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

from pyrsm.errors import number_between
from pyrsm.methods.strong.options import Strong
from pyrsm.methods.strong.screened_search import ScreenedSearch
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Search, Session


@dataclass(frozen=True, kw_only=True)
class StrongLS(Strong):
    """STRONG-LS (Chang, Li and Wan), for hundreds of inputs: stage II is quadratic in those that screening finds.

    It also has the options of `Strong`.
    """

    name = "STRONG-LS"

    negligible_share: float = 0.001
    """An effect below this share of the sum of all effects' sizes is unimportant."""
    critical_deviations: float = 3.0
    """An effect this many standard deviations above the mean size must be found."""
    deviations_decay: float = 0.9
    """Each pass of the inner loop multiplies `critical_deviations` by this, and so lets more inputs in."""
    false_alarm_rate: float = 0.05
    """The highest chance that an unimportant effect is called important."""
    power: float = 0.95
    """The lowest chance that a test finds an effect that must be found."""
    screening_replications: int = 5
    """The observations that a sequential test starts with, and takes its variance from."""
    screening_effort: float = 2.0
    """The sequential tests may spend this many times the prescreen's runs. It may be infinite."""
    most_factors: int | None = 15
    """The most inputs in one quadratic, or None for no limit. A model within a limit is not screened."""
    least_share: float = 0.5
    """If that many inputs hold less of the squared slope, the step is first order in all. 0 turns this off."""
    adaptive_radius: bool = True
    """Shrink the region toward the step's length, when noise cannot explain the outcome; widen it when noise is all."""
    remember_factors: bool = True
    """When screening finds nothing, fit the quadratic in the inputs that showed an effect earlier."""

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """The method as its paper has it: raw units, independent runs, no gradients, and no limit on the screening."""
        paper: dict[str, Any] = {
            "cauchy_step": False,  # this paper, unlike STRONG's, steps to the surface's minimum
            "screening_effort": math.inf,
            "most_factors": None,
            "least_share": 0,
            "adaptive_radius": False,
            "remember_factors": False,
        }
        return super().published(**(paper | changes))

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("negligible_share", self.negligible_share, 0, 1)
        number_between("critical_deviations", self.critical_deviations, 0)
        number_between("deviations_decay", self.deviations_decay, 0, 1)
        number_between("false_alarm_rate", self.false_alarm_rate, 0, 0.5)
        number_between("power", self.power, 0.5, 1)
        self.require_positive("screening_effort", unless=[math.inf])
        if self.least_share != 0:
            number_between("least_share", self.least_share, 0, 1)
        self.require_counts(screening_replications=2)
        self.require_counts_or_none(most_factors=1)

    def search(self, problem: Problem, session: Session) -> Search:
        return ScreenedSearch(self, self._rules(), self.region(problem), session).run()
