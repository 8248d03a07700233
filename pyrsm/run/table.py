"""Runs as a table with named columns: what `prior_runs` takes, and what `Result.runs` gives."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing, option_label
from pyrsm.run.streams import FIRST_SPARE_STREAM, Purpose, Stream

SINGLE_OUTPUT = "output"


class Table(NamedTuple):
    """One row for each run, with the inputs and outputs of all the simulations end to end."""

    inputs: Floats
    outputs: Floats  # NaN where the run failed
    streams: list[str]  # runs with the same text shared their random numbers; it is empty if that is not known

    def first_unused(self, seed: int, purpose: Purpose) -> int:
        """The first of a solve's streams beyond all that these runs have used."""
        pattern = re.compile(str(Stream(seed, purpose, 0)).replace(" 0 of", r" (\d+) of"))
        used = [int(found[1]) for own in set(self.streams) if (found := pattern.fullmatch(own))]
        return max((number + 1 for number in used if number < FIRST_SPARE_STREAM), default=0)


@dataclass(frozen=True, eq=False)
class Columns:
    """The names of a model's inputs and outputs."""

    inputs: Sequence[str | float]  # a plain number stands for itself, and has no column; a name may come twice
    outputs: Sequence[str]
    options: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # a Choice's input counts these from 1

    @property
    def places(self) -> dict[str, int]:
        """For each input's column, where it first comes among the inputs."""
        return {name: self.inputs.index(name) for name in self.inputs if isinstance(name, str)}

    @property
    def stream(self) -> str:
        return "stream" if "stream" not in map(str.casefold, [*self.places, *self.outputs]) else "random stream"

    def named(self, inputs: Floats) -> dict[str, Any]:
        numbers = {name: float(inputs[at]) for name, at in self.places.items()}
        return numbers | {name: own[round(numbers[name]) - 1] for name, own in self.options.items()}

    def number(self, name: str, given: Any, where: str) -> int:
        """Of a Choice's option, which is given as itself, or as its label in any case."""
        options, labels = self.options[name], self._labels(name)
        texts = [option_label(given), *([f"{given:.0f}"] if isinstance(given, float) and given.is_integer() else [])]
        for matches in (
            [own is given for own in options],
            [label in texts for label in labels],
            [label.casefold() in map(str.casefold, texts) for label in labels],
            [isinstance(own, float) and f"{own:g}" == texts[-1].replace(",", ".") for own in options],
        ):
            if sum(matches) == 1:
                return matches.index(True) + 1
        raise UsageError(f"{where}: {given!r} is not an option of '{name}'. Use one of {listing(labels)}.")

    def _labels(self, name: str) -> list[str]:
        labels = list(map(option_label, self.options[name]))
        return [own if labels.count(own) == 1 else f"{own} #{at + 1}" for at, own in enumerate(labels)]

    def _cells(self, name: str, numbers: Floats) -> list[Any]:
        """An option that is neither text nor a number appears as its label, so that the table can be stored."""
        pairs = zip(self.options[name], self._labels(name), strict=True)
        cells = [own if type(own) in (str, int, float) and str(own) == label else label for own, label in pairs]
        return [cells[round(number) - 1] for number in numbers.tolist()]

    def inputs_from(self, table: Floats) -> Floats:
        """From one column for each of `places`."""
        found = dict(zip(self.places, table.T, strict=True))
        filled = [found[own] if isinstance(own, str) else np.full(len(table), own) for own in self.inputs]
        return np.reshape(filled, (len(self.inputs), len(table))).T

    def frame(self, runs: Table) -> pd.DataFrame:
        inputs, outputs, streams = runs
        table: dict[str, Any] = {name: inputs[:, at] for name, at in self.places.items()}
        table |= {name: self._cells(name, table[name]) for name in self.options}
        table |= dict(zip(self.outputs, np.where(np.isfinite(outputs), outputs, np.nan).T, strict=True))
        return pd.DataFrame({**table, self.stream: streams})
