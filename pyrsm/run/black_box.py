"""One of the user's simulation functions: how to call it, and how to read what it returns."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, count, describe, listing, option_label
from pyrsm.report import advice
from pyrsm.run.command import Command

RANDOMNESS: dict[str, Callable[[np.random.SeedSequence], Any]] = {
    "rng": np.random.default_rng,
    # Positive and below 2**31, so that any language's generator takes it.
    "seed": lambda entropy: int(entropy.generate_state(1)[0]) % (2**31 - 1) + 1,
}


def told(*inputs: Any) -> None:
    """Stands in for a simulator whose runs are made elsewhere."""


class SimulatorRaised(Exception):
    """Tells an exception from the user's function apart from one about what it returned."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Box(ABC):
    """Anything that turns inputs and a stream into outputs."""

    label: str
    input_count: int
    output_count: int
    is_random: bool = False  # whether it is known to be given random numbers

    @abstractmethod
    def run(self, inputs: Floats, entropy: np.random.SeedSequence) -> tuple[list[float], Floats | None]: ...

    def arguments(self, inputs: Floats) -> list[Any]:
        return [inputs]

    def for_thread(self) -> "Box":
        """A copy, if threads cannot share it."""
        return self

    def identity(self, x: Floats) -> dict[str, Any]:
        """What a journal can tell it by, beyond its inputs and outputs."""
        return {}


class BlackBox(Box):
    """`sizes` has one entry per argument: None for a number, or the length of an array.

    `whole` holds the positions of the arguments that are passed as integers. An argument that has `options` is one
    of those, and its input counts them from 1. `args` follow the inputs.
    """

    def __init__(
        self,
        label: str,
        function: Callable[..., Any],
        sizes: Sequence[int | None],
        outputs: Sequence[Any] | None = None,
        jac: bool = False,
        whole: Collection[int] = (),
        options: Mapping[int, Sequence[Any]] | None = None,
        args: tuple[Any, ...] = (),
    ) -> None:
        if not callable(function):
            raise UsageError(f"{label} must be given a function, not {describe(function)}.")
        if not isinstance(jac, bool | np.bool_):
            raise UsageError(
                f"{label}: jac must be True or False, not {describe(jac)}. "
                "To supply a gradient, return (value, gradient) and pass jac=True."
            )
        self.label, self.function, self.outputs, self.jac = label, function, outputs, jac
        self.options = dict(options or {})
        self.input_count, self.output_count = 0, len(outputs or [None])
        self._arguments, self._whole = list[int | slice](), whole
        for size in sizes:
            first = self.input_count
            self.input_count += 1 if size is None else size
            self._arguments.append(first if size is None else slice(first, self.input_count))
        if isinstance(function, Command):
            function.check_inputs(self.input_count)
            if args:
                raise UsageError("A Command takes no args. Put them among its own arguments.")
        self.args = args
        self.remarks: list[advice.Remark] = []
        self._positional, self._keywords = self._random_parameters()
        self.is_random = bool(self._positional or self._keywords)
        if isinstance(function, Command):
            self.is_random = "seed" in function.placeholders

    def arguments(self, inputs: Floats) -> list[Any]:
        """Arrays are copies, so the function may change them."""
        arguments: list[Any] = [
            float(inputs[at]) if isinstance(at, int) else inputs[at].copy() for at in self._arguments
        ]
        for position in self._whole:
            rounded = np.round(arguments[position]).astype(int)
            arguments[position] = rounded if rounded.ndim else int(rounded)
        for position, options in self.options.items():
            arguments[position] = options[round(arguments[position]) - 1]
        return arguments

    def identity(self, x: Floats) -> dict[str, Any]:
        labels = [list(map(option_label, options)) for options in self.options.values()]
        return {f"options of {self.label}": labels} if labels else {}

    def run(self, inputs: Floats, entropy: np.random.SeedSequence) -> tuple[list[float], Floats | None]:
        """The outputs, and with `jac` their gradients by row. A gradient that is missing or not finite is NaN."""
        arguments = [*self.arguments(inputs), *self.args]
        for position, name in self._positional:
            arguments.insert(position, RANDOMNESS[name](entropy))
        try:
            reply = self.function(*arguments, **{name: RANDOMNESS[name](entropy) for name in self._keywords})
        except Exception as error:
            raise SimulatorRaised(error) from None
        return self.read(reply)

    def read(self, reply: Any) -> tuple[list[float], Floats | None]:
        reply, gradients = self._split(reply) if self.jac else (reply, None)
        return self._outputs_in(reply), gradients

    def _outputs_in(self, reply: Any) -> list[float]:
        """The outputs in declared order."""
        if self.outputs is None:
            return [self._number(reply, "")]
        if type(reply) is np.ndarray and reply.dtype.kind == "f" and reply.shape == (self.output_count,):
            return reply.tolist()
        if hasattr(reply, "_asdict"):
            reply = reply._asdict()
        if hasattr(reply, "keys"):
            keys = [own if own in reply else str(own) for own in self.outputs]  # JSON has only text for keys
            if missing := [key for key in keys if key not in reply]:
                raise UsageError(
                    f"{self.label} returned no {listing(missing)}, only {listing(reply.keys())}. "
                    "Return every name in outputs=."
                )
            reply = [reply[key] for key in keys]
        elif _is_number(reply) and (len(self.outputs) == 1 or not np.isfinite(reply).all()):
            reply = [reply] * len(self.outputs)  # one NaN marks the whole run as failed
        elif not (isinstance(reply, tuple | list) or np.ndim(reply) == 1) or len(reply) != len(self.outputs):
            raise UsageError(
                f"{self.label} returned {describe(reply)}. Return a dict with the keys {listing(self.outputs)}, "
                f"or a flat array of {count(self.output_count, 'number')} in that order."
            )
        return [self._number(value, f" for '{name}'") for name, value in zip(self.outputs, reply, strict=True)]

    def _number(self, value: Any, where: str) -> float:
        if isinstance(value, float):
            return value
        if _is_number(value):
            return np.nan if np.ma.is_masked(value) else float(np.asarray(value).item())
        advice = "Return one real number, or NaN for a failed run."
        if isinstance(value, Mapping) and self.outputs is None:
            advice = "Return one number, or name the keys in a Simulation's outputs=."
        elif isinstance(value, tuple) and len(value) == 2 and not self.jac:
            advice += " If this is (value, gradient), pass jac=True."
        raise UsageError(f"{self.label} returned {describe(value)}{where}. {advice}")

    def _split(self, reply: Any) -> tuple[Any, Floats]:
        table = np.full((self.output_count, self.input_count), np.nan)
        if _is_number(reply) and not np.isfinite(reply).all():
            return reply, table
        if not isinstance(reply, tuple | list) or len(reply) != 2:
            raise UsageError(f"{self.label} has jac=True but returned {describe(reply)}. Return (value, gradient).")
        value, gradients = reply
        names = list(self.outputs or [""])
        if not isinstance(gradients, Mapping) and len(names) == 1:
            gradients = {names[0]: gradients}
        elif isinstance(gradients, np.ndarray) and gradients.shape == table.shape:
            gradients = dict(zip(names, gradients, strict=True))
        if not isinstance(gradients, Mapping) or not gradients.keys() & set(names):
            wanted = f"a dict of gradients for any of {listing(names)}" if self.outputs else "one flat array"
            raise UsageError(f"{self.label} returned the gradient {describe(gradients)}. Return {wanted}.")
        for row, name in enumerate(names):
            gradient = gradients.get(name, table[row])
            if not _is_number(gradient, size=self.input_count):
                raise UsageError(
                    f"{self.label} returned the gradient {describe(gradient)}. "
                    f"Return a flat array of {count(self.input_count, 'number')}, one for each input."
                )
            table[row] = np.ravel(gradient)
        table[~np.isfinite(table).all(axis=1)] = np.nan
        return value, table

    def _random_parameters(self) -> tuple[list[tuple[int, str]], list[str]]:
        """Where `rng` and `seed` go: among the inputs by position, or after them by name."""
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):  # some compiled functions have no signature
            return [], []
        has_star = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
        positional: list[tuple[int, str]] = []
        keywords, given = [], len(self._arguments) + len(self.args)
        for position, (name, parameter) in enumerate(signature.parameters.items()):
            if name not in RANDOMNESS:
                continue
            among_inputs = has_star or position < given + len(positional)
            if parameter.kind is parameter.POSITIONAL_ONLY or (
                among_inputs and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            ):
                positional.append((position, name))
            else:
                keywords.append(name)
        lookalikes = [name for name in signature.parameters if re.search("seed|rng|random_state", name.lower())]
        if lookalikes and not (positional or keywords):
            self.remarks = [advice.NO_RANDOMNESS.about(self.label, lookalikes[0])]
        try:
            signature.bind(*range(given + len(positional)), **dict.fromkeys(keywords))
        except TypeError as error:
            more = f" and {count(len(self.args), 'value')} in args" if self.args else ""
            raise UsageError(
                f"{self.label} has {count(len(self._arguments), 'input')}{more}, but its function's parameters are "
                f"({', '.join(signature.parameters)}): {error}. The function takes one argument per input, "
                "and its randomness through a parameter named rng or seed."
            ) from None
        return positional, keywords


def _is_number(value: Any, size: int = 1) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged sequence
        return False
    if array.dtype.kind == "O" and array.ndim == 0:  # Fraction, Decimal, a very long int
        return size == 1 and hasattr(value, "as_integer_ratio")
    return array.size == size and array.dtype.kind in "biuf"
