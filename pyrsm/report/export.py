"""Results as JSON and as a DataFrame."""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyrsm.errors import option_label
from pyrsm.report.summary import is_two_stage

if TYPE_CHECKING:
    from pyrsm.result import Result


def history_frame(result: "Result") -> pd.DataFrame:
    own, history = ["nfev", "fun", "bound" if is_two_stage(result) else "stderr"], result.history
    own += ["unmet"] * bool(result.constraints)
    rows = [[*(getattr(entry, name) for name in own), *entry.x] for entry in history]
    index, names = pd.Index([entry.nit for entry in history], name="nit"), list(result.values)[: result.x.size]
    return pd.DataFrame(rows, index, [*own, *names])


def labelled(values: dict[str, Any]) -> dict[str, Any]:
    """With text for each option that JSON has no type for."""
    is_plain = str | int | float | None
    return {name: own if isinstance(own, is_plain) else option_label(own) for name, own in values.items()}


def to_json(fields: dict[str, Any]) -> str:
    return json.dumps(plain(fields), allow_nan=False)


def plain(item: Any) -> Any:
    """In JSON's own types. It has no NaN or infinity, so those become null."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: plain(entry) for key, entry in item.items()}
    if isinstance(item, list | tuple):
        return [plain(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
