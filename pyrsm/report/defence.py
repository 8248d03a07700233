"""What a result keeps for those who question it. It is plain data, so that a pickle of it stays readable."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from pyrsm.result import Estimate


@dataclass(frozen=True, eq=False)
class Defence:
    """Pickles store this, so a field may be added with a default, but never removed or renamed.

    Attributes:
        scope: The sentence that says over what the gap holds, or why there is none.
        rivals: The rows of `Result.alternatives`, and `effects` those of `Result.sensitivity`.
        start: The variables at the start. The next two are from the few runs that the search made there.
        is_exact: Whether the objective is algebra alone, and `objective` is its name.
    """

    scope: str
    rivals: list[dict[str, Any]]
    effects: dict[str, dict[str, Any]]
    start: dict[str, Any]
    start_outputs: dict[str, "Estimate"]
    start_constraints: dict[str, "Estimate"]
    is_exact: bool
    objective: str

    def alternatives(self) -> pd.DataFrame:
        return pd.DataFrame(self.rivals)

    def sensitivity(self) -> pd.DataFrame:
        columns = None if self.effects else ["value", "low", "high", "step", "down", "up"]
        return pd.DataFrame(list(self.effects.values()), pd.Index(list(self.effects), name="input"), columns)
