"""An outside program as the simulator."""

import contextlib
import json
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyrsm.errors import UsageError, describe, number_between
from pyrsm.run.program import Program
from pyrsm.run.templates import PLACEHOLDER, PRINTED, Template, filled

LINES_SHOWN, CHARACTERS_SHOWN = 20, 10_000
MOST_OPENINGS = 1000  # lines from which a JSON object is looked for, since a log may have millions


class CommandError(RuntimeError):
    """The program failed, took too long, or printed too much or no result."""


class Command:
    """Runs a program, never through a shell, and reads the outputs from what it prints or from its files.

    Each input must appear among the arguments or in a template. Without `read`, the program's output must end with the
    number, or with a JSON object whose keys are the Simulation's `outputs`. It marks a failed run by `nan` or `null`.
    If its exit code is not 0, or it times out, the run raises a `RuntimeError` with its last 20 lines of error output.

    With `files` or `read`, each run works in a fresh temporary folder. That is removed afterwards, unless the run
    raises an error, which then names it. Otherwise all runs share the working directory.

    Args:
        arguments: The program and its arguments. In these, `{0}`, `{1}`, ... become the inputs, counted through
            any arrays, and `{seed}` an int from 1 to 2**31 - 1. Other braces stay as they are. The program's own
            path, and any `Path`, start from today's working directory. Other paths start from the run's.
        timeout: Seconds, after which the program is ended, with any that it started.
        files: For each file to write, by its name, the path of a template with the same placeholders. A string with
            a line break or a placeholder is the template itself.
        read: Gets the run's folder as a `Path`, and returns the outputs as a simulation's function does. What the
            program printed is in `stdout.txt` there.
    """

    _templates: Sequence[Template] = ()  # older pickles have none of these
    _read: Callable[[Path], Any] | None = None
    _has_folder = False

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        timeout: float | None = None,
        *,
        files: Mapping[str, str | os.PathLike[str]] | None = None,
        read: Callable[[Path], Any] | None = None,
    ) -> None:
        is_list = isinstance(arguments, list | tuple) and all(isinstance(a, str | os.PathLike) for a in arguments)
        if not (is_list and arguments):
            raise UsageError(
                f"A Command takes a list of strings, like ['./plant', '--speed', '{{0}}'], not {describe(arguments)}. "
                "No shell is used, so each argument is an entry of its own."
            )
        if not isinstance(files, Mapping | None):
            raise UsageError(f"A Command's files must be a dict like {{'plant.in': template}}, not {describe(files)}.")
        if not (read is None or callable(read)):
            raise UsageError(f"A Command's read must be a function of the run's folder, not {describe(read)}.")
        self.arguments = [os.fspath(argument) for argument in arguments]
        self.timeout = None if timeout is None else number_between("timeout", timeout, 0)
        self._templates, self._read = [Template.of(*own) for own in (files or {}).items()], read
        self._has_folder = files is not None or read is not None
        written = [own.name for own in self._templates]
        for at, own in enumerate(self.arguments) if self._has_folder else ():
            is_path = os.path.dirname(own) if at == 0 else not isinstance(arguments[at], str)
            if is_path and os.path.normpath(own) not in written:
                self.arguments[at] = os.path.abspath(own)

    def __repr__(self) -> str:
        files = f", files={[own.name for own in self._templates]}" * bool(self._templates)
        return f"Command({self.arguments!r}, timeout={self.timeout!r}{files})"

    @property
    def placeholders(self) -> set[str]:
        texts = [*self.arguments, *(own.text for own in self._templates)]
        return {name for text in texts for name in PLACEHOLDER.findall(text)}

    def check_inputs(self, count: int) -> None:
        used = set(map(int, self.placeholders - {"seed"}))
        if odd := sorted(used ^ set(range(count))):
            fault = "has no input for" if odd[0] in used else "lacks"
            raise UsageError(f"{self!r} {fault} {{{odd[0]}}}. It needs one placeholder for each of its {count} inputs.")

    def __call__(self, *inputs: Any, seed: int = 1) -> Any:
        numbers = [
            own for given in inputs for own in (given.ravel().tolist() if isinstance(given, np.ndarray) else [given])
        ]
        self.check_inputs(len(numbers))
        values = {str(at): str(number) for at, number in enumerate(numbers)} | {"seed": str(seed)}
        line = [filled(part, values) for part in self.arguments]
        if not self._has_folder:
            return self._run(line, None)
        folder, is_kept = Path(tempfile.mkdtemp(prefix="pyrsm-run-")), False
        try:
            for template in self._templates:
                template.write(folder, values)
            return self._run(line, folder)
        except CommandError as error:
            is_kept = True
            raise CommandError(f"{error}\nThe run's files are kept in {folder}") from error.__cause__
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _run(self, line: list[str], folder: Path | None) -> Any:
        try:
            program = Program(line, self, folder)
        except OSError as error:
            raise CommandError(
                f"'{line[0]}' cannot be started: {error.strerror}. Check its path and its mode."
            ) from None
        with program:
            cause = program.wait(self.timeout)
        complaints = program.complaints.text
        if folder is not None:
            (folder / PRINTED).write_bytes(program.printed.content)
        if cause:
            raise _failure(line, f"was ended after {cause}", complaints)
        if code := program.process.returncode:
            raise _failure(
                line, f"ended with exit code {code}" if code > 0 else f"was killed by signal {-code}", complaints
            )
        if self._read is None or folder is None:
            return _last_reply(line, program.printed.text, complaints)
        try:
            return self._read(folder)
        except Exception as error:
            raise _failure(line, f"ran, but read raised {type(error).__name__}: {error}", complaints) from error


def _last_reply(line: list[str], printed: str, complaints: str) -> Any:
    """A program may log before it prints its result, which may itself take several lines."""
    lines = printed.strip().splitlines()
    openings = [at for at, text in enumerate(lines) if text.startswith("{")]
    for first in [len(lines) - 1, *openings[::-1][:MOST_OPENINGS]]:
        if (reply := _parsed("\n".join(lines[first:]))) is not None:
            return reply
    last = [text[-CHARACTERS_SHOWN:] for text in lines[-1:]]
    raise _failure(line, f"did not end its output with a number or a JSON object, but with {last}", complaints)


def _parsed(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return float("nan" if text.strip() == "null" else text)
    with contextlib.suppress(ValueError):
        if isinstance(reply := json.loads(text), dict):
            return {name: np.nan if value is None else value for name, value in reply.items()}
    return None


def _failure(line: list[str], fault: str, complaints: str) -> CommandError:
    shown = "\n".join(complaints.strip().splitlines()[-LINES_SHOWN:])[-CHARACTERS_SHOWN:]
    return CommandError(f"`{shlex.join(line)}` {fault}." + (f" Its error output:\n{shown}" if shown else ""))
