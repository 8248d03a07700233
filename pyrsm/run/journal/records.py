"""Version 1 of the journal's records, which this package's docstring specifies. Nothing in them is ever executed."""

import base64
import hashlib
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.report.export import plain
from pyrsm.run.black_box import Box
from pyrsm.run.jobs import Job, Reply
from pyrsm.run.journal.lines import JournalError, Lines
from pyrsm.run.streams import Purpose

VERSION = 1
MALFORMED = (AttributeError, LookupError, OverflowError, TypeError, ValueError, zlib.error)  # from a damaged record
PURPOSES = {purpose.name.lower() for purpose in Purpose}
LARGEST_COUNT = 2**56  # streams are multiplied by the number of purposes, in 64 bits


class RecordedRun(NamedTuple):
    """One run, as the journal has it."""

    purpose: Purpose
    stream: int
    number: int
    inputs: Floats
    reply: Reply
    x: Floats | None  # the variables that the simulations read, if they are not the inputs themselves


def run_record(job: Job, reply: Reply, x: Floats) -> dict[str, Any]:
    inputs, outputs = job.inputs.tolist(), reply.outputs
    if not math.isfinite(sum(inputs) + sum(outputs)):
        inputs, outputs = plain([inputs, outputs])
    record = {"kind": "run", "purpose": job.stream.purpose.name.lower(), "stream": job.stream.number}
    record |= {"inputs": inputs, "outputs": outputs, "number": job.number}
    if (read := x.tolist()) != inputs:
        record["x"] = plain(read)
    if reply.gradients is not None:
        record["gradients"] = plain(reply.gradients)
    return record | {"error": reply.error} if reply.error else record


def read_header(record: dict[str, Any], lines: Lines) -> dict[str, Any]:
    try:
        if (version := integer(record["version"], 1)) == VERSION:
            header = {key: record[key] for key in ("version", "seed", "start", "problem", "functions")}
            start, problem = numbers(header["start"]), header["problem"]
            _require(type(header["seed"]) is int and header["seed"] >= 0)
            _require(all(map(math.isfinite, start)) and len(start) == len(problem["variables"]))
            for names in (header["functions"], problem["variables"]):
                _require(isinstance(names, list) and all(isinstance(name, str) for name in names))
            _require(all(isinstance(own, list) for own in [problem["simulations"], *problem["simulations"]]))
            return header | {"is_of_evaluations": record.get("is_of_evaluations") is True}
    except MALFORMED:
        raise lines.damaged_header() from None
    raise JournalError(
        f"The journal '{lines.path}' has version {version} of the format, which needs a newer pyrsm, and was left "
        "alone. Upgrade pyrsm, or choose another path."
    )


def read_run(record: dict[str, Any], place: int) -> RecordedRun:
    """A run that has no number gets its `place` among the journal's runs."""
    _require(record["purpose"] in PURPOSES)
    purpose, stream = Purpose[record["purpose"].upper()], integer(record["stream"], -LARGEST_COUNT)
    number, inputs = integer(record.get("number", place), 0), np.array(numbers(record["inputs"]))
    gradients = None
    if record.get("gradients") is not None:
        gradients = [None if own is None else np.array(list(map(numbers, own))) for own in record["gradients"]]
    reply = Reply(numbers(record["outputs"]), gradients, str(record.get("error", "")))
    x = np.array(numbers(record["x"])) if "x" in record else None
    return RecordedRun(purpose, stream, number, inputs, reply, x)


def fits(run: RecordedRun, boxes: Sequence[Box]) -> bool:
    """Whether the run has as many inputs, outputs and gradients as these boxes."""
    reply = run.reply
    gradients = [None] * len(boxes) if reply.gradients is None else reply.gradients
    return (
        run.inputs.size == sum(box.input_count for box in boxes)
        and len(reply.outputs) == sum(box.output_count for box in boxes)
        and len(gradients) == len(boxes)
        and all(
            own is None or own.shape == (box.output_count, box.input_count)
            for own, box in zip(gradients, boxes, strict=True)
        )
    )


def numbers(given: Any) -> list[float]:
    _require(isinstance(given, list) and {*map(type, given)} <= {float, int, type(None)})
    return [math.nan if value is None else float(value) for value in given]


def integer(given: Any, least: int, most: float = LARGEST_COUNT) -> int:
    _require(type(given) in (int, float) and given == int(given) and least <= given <= most)
    return int(given)


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("The record is malformed.")


def digest(*arrays: Floats) -> str:
    """Names a request to solve scenarios, which are too many to list."""
    return hashlib.sha256(b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)).hexdigest()[:32]


def packed(array: np.ndarray) -> list[Any]:
    return [array.shape, base64.b64encode(zlib.compress(np.asarray(array, "<f8").tobytes(), 1)).decode()]


def unpacked(packed: list[Any]) -> Floats:
    shape, text = packed
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").reshape(shape).astype(float)
