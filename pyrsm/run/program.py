"""One run of an outside program: its processes, and its output within a limit."""

import contextlib
import locale
import math
import os
import signal
import subprocess
import threading
import time
from collections import deque
from pathlib import Path
from typing import IO, Self

from pyrsm.run import windows

IS_WINDOWS = os.name == "nt"
MOST_PRINTED, MOST_KEPT = 10**9, 2**24  # bytes, on each of its two outputs; the result is at the end
POLL_SECONDS = 0.1

_running: dict["Program", object] = {}


def end_programs(owner: object = None) -> None:
    """Those that this owner has running on any thread; by default, those of all."""
    for program, own in list(_running.items()):
        if owner is None or owner is own:
            program.end()


class Program:
    """As a context manager, it is ended unless it has finished."""

    def __init__(self, line: list[str], owner: object, folder: Path | None = None) -> None:
        pipe, self._has_finished = subprocess.PIPE, False
        self.process = process = subprocess.Popen(
            line, bufsize=0, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, cwd=folder, start_new_session=True
        )
        self._tree = windows.ProcessTree(process.pid) if IS_WINDOWS else None
        assert process.stdout is not None
        assert process.stderr is not None
        self.printed, self.complaints = self._outputs = _Output(process.stdout), _Output(process.stderr)
        _running[self] = owner

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._has_finished:
            self.end()
        del _running[self]
        self.process.wait()
        if self._tree is not None:
            self._tree.close()

    def wait(self, timeout: float | None) -> str:
        """Why it must be ended, or nothing if it has finished."""
        deadline = time.monotonic() + (timeout or math.inf)
        for output in self._outputs:
            output.start()
        while True:
            seconds = max(min(deadline - time.monotonic(), POLL_SECONDS), 0)
            reading = [output for output in self._outputs if output.is_alive()]
            if any(output.size > MOST_PRINTED for output in self._outputs):
                return f"it printed more than the limit of {MOST_PRINTED:,} bytes. Make it print less, or log to a file"
            if not reading and self.process.poll() is not None:
                self._has_finished = True
                return ""
            if not seconds:
                return f"its timeout of {timeout:g} seconds"
            with contextlib.suppress(subprocess.TimeoutExpired):
                reading[0].join(seconds) if reading else self.process.wait(seconds)

    def end(self) -> None:
        """With all that it started."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if self._tree is None:
                os.killpg(self.process.pid, signal.SIGKILL)
            else:
                self._tree.end()
                self.process.kill()


class _Output(threading.Thread):
    """Reads a pipe, and keeps the end. Windows cannot wait for two pipes in one thread."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self._pipe, self._parts, self.size = pipe, deque[bytes](), 0

    def run(self) -> None:
        kept = 0
        with self._pipe:
            while self.size <= MOST_PRINTED and (part := self._pipe.read(2**16)):
                self._parts.append(part)
                self.size, kept = self.size + len(part), kept + len(part)
                while kept - len(self._parts[0]) >= MOST_KEPT:
                    kept -= len(self._parts.popleft())

    @property
    def content(self) -> bytes:
        return b"".join(self._parts.copy())

    @property
    def text(self) -> str:
        return self.content.decode(locale.getpreferredencoding(False), "replace")
