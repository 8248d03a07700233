"""A journal as the `prior_runs` of another solve, which may have other prices, bounds and limits."""

from pathlib import Path
from typing import Any

import numpy as np

from pyrsm.errors import listing
from pyrsm.problem.problem import Problem
from pyrsm.report.advice import Remark
from pyrsm.run.journal import records
from pyrsm.run.journal.lines import HEAD_BYTES, JournalError, Lines, looks_like_journal
from pyrsm.run.simulator import Simulator
from pyrsm.run.streams import Stream
from pyrsm.run.table import Table


def is_journal(path: Path) -> bool:
    try:
        if not path.is_file():  # a look into a pipe would empty it
            return False
        with path.open("rb") as file:
            return looks_like_journal(file.read(HEAD_BYTES))
    except OSError:
        return False  # the reader of tables says what is wrong


def runs_in_journal(path: Path, problem: Problem, simulator: Simulator) -> Table:
    """The file is neither locked nor changed. What is doubtful in it joins the simulator's remarks."""
    boxes, lines = simulator.boxes.simulations, Lines(path)
    inputs, outputs, streams = [], [], list[str]()
    with path.open("rb") as file:
        found = lines.read(file)
        header = records.read_header(next(found, (1, {}))[1], lines)
        _check(path, header["problem"], problem, simulator)
        for line, record in found:
            if record.get("kind") in ("plan", "solves", "answer"):
                continue
            try:
                run = records.read_run(record, len(streams))
            except records.MALFORMED:
                raise lines.damaged(line) from None
            if record.get("kind") != "run" or not records.fits(run, boxes):
                raise lines.damaged(line)
            inputs.append(run.inputs)
            outputs.append(run.reply.outputs)
            streams.append(str(Stream(header["seed"], run.purpose, run.stream)))
    boxes[0].remarks += lines.remarks()
    if lines.torn is not None:
        what = f"Line {lines.torn} of the journal '{path}', its last, is not whole and was left out."
        boxes[0].remarks.append(Remark(what, f"{what} Unless a crash cut it short, go back to a copy."))
    sizes = sum(box.input_count for box in boxes), sum(box.output_count for box in boxes)
    return Table(np.reshape(inputs, (len(streams), sizes[0])), np.reshape(outputs, (len(streams), sizes[1])), streams)


def _check(path: Path, recorded: dict[str, Any], problem: Problem, simulator: Simulator) -> None:
    """A journal's inputs have no names, so they count only if the same variables come in the same order."""
    now = [[box.input_count, box.outputs and list(map(str, box.outputs))] for box in simulator.boxes.simulations]
    read = [problem.names[at] for at in np.flatnonzero(problem.reads[:, problem.shown].any(axis=0))]
    variables, options = recorded["variables"], [box.identity(problem.start) for box in simulator.boxes.simulations]
    is_same = all(recorded.get(key) == labels for own in options for key, labels in own.items())
    if (
        not is_same
        or [own[:2] for own in recorded["simulations"]] != now
        or [name for name in variables if name in read] != read
    ):
        raise JournalError(
            f"The journal '{path}' is of a simulation with other inputs or outputs; its variables are "
            f"{listing(variables)}. Pass a table with named columns as prior_runs, such as that of result.runs()."
        )
