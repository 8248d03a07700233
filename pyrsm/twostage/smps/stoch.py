"""The stoch file: which numbers of the core are random, and how.

The first fields of a line say what is random:
- a column and a second-stage row: a matrix entry;
- a column of either stage and the objective: a cost;
- RHS, RIGHT or the core's name for that set, and a row: a right-hand side, or the objective's constant;
- RANGES or the core's name for that set, and a row: a range;
- LO, UP or FX, a set's name, and a column: a second-stage bound.

Each INDEP element, each block, and the scenarios taken together are independent of one another, and a number can belong
to only one of them. The stage field is optional, and its name need not be the time file's, unless it holds a blank.

A value replaces the core's. With ADD or MULTIPLY in the header, it is added to or multiplies the core's, which must be
finite, and for FX fixed. A block's later outcomes list only what differs from its first. A scenario lists only what
differs from its parent, which is ROOT or an earlier scenario. Whatever is left keeps the core's value.

A header with no distribution means DISCRETE. The others are for INDEP only, and have their two numbers in the fields of
the value and the probability:
- UNIFORM: the lower and the upper end;
- NORMAL: the mean and the variance;
- LOGNORM: the mean of the logarithm, between -50 and 50, and its variance, below 50;
- GAMMA: the scale and the shape;
- BETA: the two shapes.

Probabilities may miss a sum of 1 by one unit in the finest decimal place written, times the number of outcomes, and
never by more than 0.015. They are then rescaled. So 0.33 three times is read as thirds, while 0.500 with 0.495 is
refused. An outcome with probability 0 is dropped. A file that makes nothing random is refused.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from pyrsm.errors import UsageError, listing
from pyrsm.twostage.scenarios import Distribution, Factor, Quantiles, Table, rounding_in
from pyrsm.twostage.smps.core import SIDES, Core, Place, describe_place, given_twice
from pyrsm.twostage.smps.lines import Line, Section, read_sections
from pyrsm.twostage.smps.periods import Periods

MOST_VALUES = 20_000_000  # a block's or the scenarios' outcomes, times the numbers that any of them sets
Element = tuple[Place, ...]  # the places that one random number sets: two for a fixed bound, and otherwise one

# Each takes the line's two numbers. They give None for numbers that make no such distribution.
CONTINUOUS: dict[str, tuple[str, Callable[[float, float], Any]]] = {
    "UNIFORM": ("a lower end, and an upper end above it", lambda a, b: a < b and stats.uniform(a, b - a)),
    "NORMAL": ("a mean and a positive variance", lambda a, b: b > 0 and stats.norm(a, b**0.5)),
    "GAMMA": ("a positive scale and shape", lambda a, b: min(a, b) > 0 and stats.gamma(b, scale=a)),
    "BETA": ("two positive shapes", lambda a, b: min(a, b) > 0 and stats.beta(a, b)),
    "LOGNORM": (
        "the mean and the positive variance of the logarithm, both below 50",
        lambda a, b: 0 < b < 50 and abs(a) < 50 and stats.lognorm(b**0.5, scale=math.exp(a)),
    ),
}
MODES: dict[str, Callable[[float, Any], Any]] = {
    "REPLACE": lambda core, given: given,
    "ADD": lambda core, given: core + given,
    "MULTIPLY": lambda core, given: core * given,
}


@dataclass
class _Outcome:
    """One value of a discrete factor."""

    line: Line
    probability_at: int  # its field in the line
    values: dict[Element, float]
    label: str = ""
    listed: set[Element] = field(default_factory=set)


def read_stoch(path: Path, core: Core, periods: Periods) -> tuple[list[Element], Distribution]:
    """The random elements, and their distribution with a column for each."""
    reader = _Reader(core, periods)
    for section in read_sections(path, "STOCH", ["INDEP", "BLOCKS", "SCENARIOS"], [*core.rows, *core.columns]):
        reader.read(section)
    if not reader.owners:
        raise UsageError(f"{path} makes nothing random. It needs an INDEP, BLOCKS or SCENARIOS section with data.")
    parts = reader.continuous + [reader.table(what, outcomes) for what, outcomes in reader.discrete.items()]
    elements = [element for own, _ in parts for element in own]
    return elements, Distribution([factor for _, factor in parts], [describe_place(own[0]) for own in elements])


class _Reader:
    """Collects the factors, section by section."""

    def __init__(self, core: Core, periods: Periods) -> None:
        self._core, self._periods = core, periods
        self._stages = {name.replace(" ", "").upper() for name in periods.names}
        self.continuous: list[tuple[list[Element], Factor]] = []
        self.discrete: dict[str, list[_Outcome]] = {}  # by the words that name the factor
        self.owners: dict[Place, tuple[str, Element]] = {}
        self._scenarios: dict[str, _Outcome] = {}
        self._widths = Counter[str]()  # how many places each factor has
        self._mode = MODES["REPLACE"]

    def read(self, section: Section) -> None:
        modes = [option for option in section.options if option in MODES]
        kinds = [option for option in section.options if option not in MODES] or ["DISCRETE"]
        allowed = ["DISCRETE", *CONTINUOUS] if section.keyword == "INDEP" else ["DISCRETE"]
        if len(modes) > 1 or len(kinds) > 1 or kinds[0] not in allowed:
            raise section.header.error(
                f"pyrsm does not read {section.keyword} {' '.join(section.options)[:60]}. It reads "
                f"{listing(allowed)} there, optionally followed by one of {listing(MODES)}."
            )
        self._mode = MODES[modes[0] if modes else "REPLACE"]
        if section.keyword != "INDEP":
            self._joint(section)
            return
        for line in map(self._with_stage_joined, section.lines):
            element, at = self._element(line)
            line.expect([at + 2, at + 3], "a column, a row, a value, optionally a stage, and a probability")
            self._check_stage(line, line.fields[at + 1 : -1])
            if kinds[0] == "DISCRETE":
                what = self._claim(line, element, describe_place(element[0]))
                self.discrete.setdefault(what, []).append(_Outcome(line, -1, {element: self._value(line, at, element)}))
            else:
                self._claim(line, element, f"line {line.number}")
                self.continuous.append(([element], self._quantiles(line, at, element, kinds[0])))

    def _quantiles(self, line: Line, at: int, element: Element, kind: str) -> Quantiles:
        needs, make = CONTINUOUS[kind]
        if not (law := make(line.value(at), line.value(-1))):
            raise line.error(f"{kind} needs {needs}.")
        mode, core = self._mode, self._core_value(line, element)
        low, high = sorted(mode(core, float(end)) for end in law.support())
        return Quantiles(lambda uniform: mode(core, law.ppf(uniform)), np.array([mode(core, law.mean())]), (low, high))

    def _joint(self, section: Section) -> None:
        """A BL or SC line opens an outcome, and the lines after it give its values."""
        opener, what, outcome = section.keyword[:2], "", None
        for line in section.lines:
            first, second_field = [*line.fields, ""][:2]
            is_entry = first in self._core.columns and second_field in self._core.rows  # a column may be called BL
            if first.upper() == opener and (outcome is None or not is_entry):
                what, outcome = self._block(line) if opener == "BL" else self._scenario(line)
                self.discrete.setdefault(what, []).append(outcome)
                self._check_size(line, what)
                continue
            if outcome is None:
                raise line.error(f"this value comes before any {opener} line.")
            element, at = self._element(line)
            line.expect([3, 5] if at == 2 else [4], "a column, and one or two pairs of a row and a value")
            second = [(self._entry(line, 3), 4)] if len(line.fields) == 5 else []
            for each, position in [(element, at), *second]:
                value = self._value(line, position, each)
                if each in outcome.listed and outcome.values[each] != value:
                    raise line.error(given_twice(each[0], outcome.values[each], value))
                self._claim(line, each, what)
                outcome.listed.add(each)
                outcome.values[each] = value
            self._check_size(line, what)

    def _check_size(self, line: Line, what: str) -> None:
        """Each outcome holds all of its factor's numbers, so a short file can make a vast table."""
        if len(self.discrete[what]) * self._widths[what] > MOST_VALUES:
            raise line.error(
                f"the outcomes of {what}, times their random numbers, pass the limit of {MOST_VALUES:,}. "
                "Keep fewer outcomes, or write independent numbers under INDEP."
            )

    def _block(self, line: Line) -> tuple[str, _Outcome]:
        line = self._with_stage_joined(line)
        line.expect([3, 4], "BL, the block's name, optionally a stage, and a probability")
        self._check_stage(line, line.fields[2:-1])
        what = f"block '{line.fields[1]}'"
        # A later outcome lists only what differs from the block's first.
        return what, _Outcome(line, -1, dict(self.discrete[what][0].values) if what in self.discrete else {})

    def _scenario(self, line: Line) -> tuple[str, _Outcome]:
        line = self._with_stage_joined(line, end=None)
        line.expect([4, 5], "SC, the scenario's name, its parent, its probability, and optionally a stage")
        name, parent = (text.strip("'\"") for text in line.fields[1:3])
        if name in self._scenarios:
            raise line.error(f"the scenario '{name}' is declared twice.")
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise line.error(f"the parent '{parent[:40]}' is neither ROOT nor an earlier scenario.")
        self._check_stage(line, line.fields[4:])
        inherited = dict(self._scenarios[parent].values) if parent in self._scenarios else {}
        self._scenarios[name] = _Outcome(line, 3, inherited, name)
        return "the scenarios", self._scenarios[name]

    def _element(self, line: Line) -> tuple[Element, int]:
        """What a line makes random, and the field that holds its value."""
        line.expect(range(3, 7), "a column, a row and a value")
        kind = line.fields[0].upper()
        if kind in ("LO", "UP", "FX") and line.fields[1] not in self._core.rows:
            column = self._core.column(line, 2)
            if column not in self._periods.later_columns:
                raise line.error(f"'{column}' is in the first stage, so its bounds cannot be random.")
            return tuple((side, "", column) for side in SIDES[kind]), 3
        return self._entry(line, 1), 2

    def _entry(self, line: Line, position: int) -> Element:
        core, name = self._core, line.fields[0]
        row = core.row(line, position)
        if row not in self._periods.later_rows and core.rows[row] != "N":
            raise line.error(f"the row '{row}' is in the first stage, so its data cannot be random.")
        if name in core.columns:
            return (("matrix", row, name),)
        if name.upper() in ("RANGES", core.set_names.get("RANGES", "").upper()) and name != core.set_names.get("RHS"):
            core.check_range(line, row)
            return (("range", row, ""),)
        if name.upper() in ("RHS", "RIGHT", core.set_names.get("RHS", "").upper()):
            return (("rhs", row, ""),)
        raise line.error(f"'{name[:40]}' is neither a column of the core nor its right-hand side.")

    def _value(self, line: Line, position: int, element: Element) -> float:
        return self._mode(self._core_value(line, element), line.value(position))

    def _core_value(self, line: Line, element: Element) -> float:
        value = self._core.number(element[0])
        if self._mode is not MODES["REPLACE"]:
            if math.isinf(value):
                raise line.error(f"{describe_place(element[0])} is infinite in the core, so it can only be replaced.")
            if value != self._core.number(element[-1]):
                raise line.error(f"'{element[0][2]}' is not fixed in the core, so its value can only be replaced.")
        return value

    def _claim(self, line: Line, element: Element, what: str) -> str:
        for place in element:
            self._widths[what] += place not in self.owners
            if self.owners.setdefault(place, (what, element)) != (what, element):
                raise line.error(f"{describe_place(place)} is already random, through {self.owners[place][0]}.")
        return what

    def _with_stage_joined(self, line: Line, end: int | None = -1) -> Line:
        """Several words before the field `end` become one, if they spell a stage of the time file."""
        for first in range(2, len(line.fields[:end]) - 1):
            if "".join(line.fields[first:end]).upper() in self._stages:
                return line.joined(first, end)
        return line

    def _check_stage(self, line: Line, given: list[str]) -> None:
        """Files name their stages loosely, so only a number here is refused: it betrays a shifted field."""
        if given and given[0] not in self._periods.names and "." in given[0] and given[0].lstrip("-.")[:1].isdigit():
            raise line.error(
                f"'{given[0][:40]}' stands where the stage belongs. The stages are {listing(self._periods.names)}."
            )

    def table(self, what: str, outcomes: list[_Outcome]) -> tuple[list[Element], Factor]:
        elements = list(dict.fromkeys(element for outcome in outcomes for element in outcome.values))
        defaults = [self._core.number(element[0]) for element in elements]
        rows = np.array([list(map(outcome.values.get, elements, defaults)) for outcome in outcomes])
        weights = np.array([outcome.line.value(outcome.probability_at) for outcome in outcomes])
        texts = [outcome.line.fields[outcome.probability_at].lower().replace("d", "e") for outcome in outcomes]
        labels = [outcome.label for outcome in outcomes] if outcomes[0].label else None
        try:
            return elements, Table.weighted(what, rows.reshape(len(outcomes), -1), weights, rounding_in(texts), labels)
        except UsageError as error:
            raise outcomes[0].line.error(str(error)) from None
