"""The Pyomo component for one of several options."""

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import IndexedVar

from pyrsm.errors import UsageError, describe, listing, option_label
from pyrsm.problem.domains import Options

_UNSET: Any = object()  # None may be an option


class _Listed:
    """The options, and the index of each one's binary. A clone of the model has the very same objects."""

    def __init__(self, options: Sequence[Any]) -> None:
        self.options = tuple(options)
        keys = [own if type(own) in (str, int, float) else option_label(own) for own in options]
        texts = list(map(str, keys))
        self.keys = [key if texts.count(str(key)) == 1 else f"{key} #{at + 1}" for at, key in enumerate(keys)]

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def find(self, option: Any) -> int | None:
        return place_among(self.options, option)


class _Binaries(IndexedVar):
    """Pyomo's indices must be hashable, and it flattens tuples. These take any option."""

    def __getitem__(self, option: Any) -> Any:
        listed = self.parent_block().listed
        if not (type(option) in (str, int, float) and option in self._data) and (at := listed.find(option)) is not None:
            option = listed.keys[at]
        return super().__getitem__(option)


class Choice(ScalarBlock):
    """One of some options, in no order. A Simulation that has it as an input gets the option itself.

    The algebra may use the binary `chosen[option]`. `value` is the current option: set it for a start, and read it
    after a solve.

    Args:
        options: A list of any distinct objects.
        initialize: The option to start from.
    """

    def __init__(self, options: Iterable[Any], initialize: Any = _UNSET) -> None:
        super().__init__()
        if not isinstance(options, Iterable) or isinstance(options, str | bytes | set | frozenset):
            raise UsageError(f"A Choice takes a list of options, like ['fifo', 'due'], not {describe(options)}.")
        self.listed = _Listed([own.item() if isinstance(own, np.generic) else own for own in options])
        if not self.options:
            raise UsageError("A Choice has no options. Give it at least one.")
        if twice := [option_label(own) for at, own in enumerate(self.options) if self.listed.find(own) != at]:
            raise UsageError(f"A Choice has the option {listing(twice)} more than once. List each once.")
        if isinstance(initialize, list) and self.listed.find(initialize) is None:  # written like an indexed Var
            raise UsageError(
                f"A Choice has no option {describe(initialize)} to start from. It takes its options first, and no "
                "index. For several Choices, put one in each member of an indexed Block."
            )
        self._first = None if initialize is _UNSET else self._place(initialize)

    def construct(self, data: object = None) -> None:
        if self.is_constructed():
            return
        super().construct(data)
        self.chosen = _Binaries(self.listed.keys, within=pyo.Binary)
        self.one = pyo.Constraint(expr=sum(self.chosen.values()) == 1)
        self.number = pyo.Expression(expr=sum(at * own for at, own in enumerate(self.chosen.values(), 1)))
        if self._first is not None:
            self.value = self.options[self._first]

    @property
    def options(self) -> tuple[Any, ...]:
        """All the options, as a tuple."""
        return self.listed.options

    @property
    def value(self) -> Any:
        """The current option, or None while none is chosen."""
        pairs = zip(self.options, self.chosen.values(), strict=True)
        return next((option for option, binary in pairs if (binary.value or 0) > 0.5), None)

    @value.setter
    def value(self, option: Any) -> None:
        place = self._place(option)
        for at, binary in enumerate(self.chosen.values()):
            binary.set_value(int(at == place))

    def fix(self, option: Any = _UNSET) -> None:
        """Hold it at this option, or at its current one."""
        if option is _UNSET and not any(binary.value for binary in self.chosen.values()):
            raise UsageError(f"Choice '{self.name}' has no value to be fixed at. Pass the option to fix.")
        self.value = self.value if option is _UNSET else option
        self.chosen.fix()

    def unfix(self) -> None:
        """Let a solve choose the option again."""
        self.chosen.unfix()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str | int | float) and self.listed.find(other) is not None:  # it would be plain False
            raise self._is_no_value(f"compared with {other!r}", repr(other))
        return self is other

    __hash__ = ScalarBlock.__hash__

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise self._is_no_value("evaluated", "option")

    def __index__(self) -> NoReturn:
        raise self._is_no_value("an index", "option")

    def __repr__(self) -> str:
        """This is all that a dict's KeyError shows, if the Choice is used as a key in place of its option."""
        return f"<Choice '{self.name}', with the option {self.name}.value and the binaries {self.name}.chosen[option]>"

    def _is_no_value(self, use: str, option: str) -> TypeError:
        return TypeError(
            f"Choice '{self.name}' cannot be {use}. In an expression, use the binary {self.name}.chosen[{option}]. "
            f"Its current option is {self.name}.value."
        )

    def _place(self, option: Any) -> int:
        if (at := self.listed.find(option)) is None:
            raise UsageError(f"A Choice has no option {describe(option)}. Use one of {listing(self.listed.keys)}.")
        return at


def choice_behind(scalar: Any) -> Choice | None:
    """The Choice that this input of a simulation stands for."""
    block = scalar.parent_block() if hasattr(scalar, "parent_block") else None
    return block if isinstance(block, Choice) and scalar is block.number else None


def choices_among(variables: Sequence[Any]) -> tuple[Options, ...]:
    """The Choices that these variables decide. One that is fixed at an option is left out, like a fixed variable."""
    places, found = ComponentMap((variable, at) for at, variable in enumerate(variables)), []
    for choice in {id(own): own for v in variables if isinstance(own := v.parent_block(), Choice)}.values():
        if not (choice.active and choice.one.active):
            raise UsageError(f"Choice '{choice.name}' is used, but deactivated. Activate it; fix() holds an option.")
        binaries = list(choice.chosen.values())
        if not any(binary.fixed and binary.value for binary in binaries):
            free = np.flatnonzero([binary in places for binary in binaries])
            options = tuple(choice.options[at] for at in free)
            found.append(Options(choice.name, options, np.array([places[binaries[at]] for at in free]), free + 1))
    return tuple(found)


def place_among(options: Sequence[Any], option: Any) -> int | None:
    return next((at for at, own in enumerate(options) if _are_same(own, option)), None)


def _are_same(one: Any, other: Any) -> bool:
    try:
        return one is other or (np.shape(one) == np.shape(other) and bool(np.all(one == other)))
    except (TypeError, ValueError):  # a ragged list, or objects that cannot be compared
        return False
