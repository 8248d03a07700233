"""Numbers and small tables as plain text."""

import math
from collections.abc import Sequence

from pyrsm.errors import count, option_label


def runs(total: int, failures: int, noun: str = "run") -> str:
    return count(total, noun) + (f" ({failures:,} failed)" if failures else "")


def estimate(mean: float, interval: tuple[float, float]) -> str:
    """A mean and its interval, to the digits that the interval's width supports."""
    low, high = interval
    if not math.isfinite(high - low):
        return f"{mean:.6g} (no interval)"
    size = max(abs(low), abs(high))
    if high - low <= 1e-10 * size:
        return f"{mean:.10g}"
    decimals = 2 - math.floor(math.log10(high - low))
    digits = f".{max(decimals, 0)}f" if 1e-4 <= size < 1e12 else f".{decimals + math.floor(math.log10(size))}e"
    return f"{mean:{digits}} (95% interval {low:{digits}} to {high:{digits}})"


def short_estimate(mean: float, interval: tuple[float, float]) -> str:
    """For a table that says once what its brackets hold."""
    return estimate(mean, interval).replace("95% interval ", "")


def gap(bound: float, objective: float) -> str:
    if not math.isfinite(bound):
        return "not known"
    if bound <= 1e-12 * abs(objective):
        return "0"
    return f"at most {bound:.3g}" + (f" ({100 * bound / abs(objective):.2g}%)" if 0 < bound < abs(objective) else "")


def cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else option_label(value)


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "".join(f"  {own:{width}}" for own, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
