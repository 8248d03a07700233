"""The one way that pyrsm writes a file: whole or not at all, and never over the user's data.

A name that is taken is refused before the first run. If it is taken during the solve, the file gets a numbered name
such as `out-2.html`.
"""

import contextlib
import itertools
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pyrsm.errors import UsageError

OPENING = 2**16  # the bytes by which an earlier file is known


@dataclass(frozen=True)
class Destination:
    """A file that is to be written."""

    path: Path
    noun: str
    is_earlier: Callable[[bytes], bool] | None = None  # from its opening: whether a file is ours, and may be replaced

    def check(self, others: Iterable[Path | None] = ()) -> None:
        """Before any work is spent. `others` are files that the command reads or writes too."""
        with self._explained():
            if _is_stream(self.path):
                return
            if _real(self.path) in [_real(other) for other in others if other]:
                raise UsageError(f"The {self.noun} would overwrite '{self.path}'. Give each file a name of its own.")
            if not self._is_free(self.path):
                raise self._taken()
            with _draft(_real(self.path), b""):  # only a try shows whether a folder takes files
                pass

    def write(self, content: bytes) -> None:
        with self._explained():
            if not self._put(self.path, content):
                raise self._taken()

    def keep(self, content: bytes) -> None:
        """For what cost runs: if the name was taken since the check, it gets a numbered one beside it."""
        numbered = (self.path.with_stem(f"{self.path.stem}-{at}") for at in itertools.count(2))
        with self._explained():
            used = next(path for path in itertools.chain([self.path], numbered) if self._put(path, content))
        if used != self.path:
            print(f"pyrsm: '{self.path}' is taken by now, so the {self.noun} went to '{used}'.", file=sys.stderr)

    def _is_free(self, path: Path) -> bool:
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            return True
        if self.is_earlier is None or not stat.S_ISREG(mode) or not os.access(path, os.W_OK):
            return False
        with path.open("rb") as file:
            opening = file.read(OPENING)
        return not opening or self.is_earlier(opening)  # a script may have made an empty file to hold the name

    def _put(self, path: Path, content: bytes) -> bool:
        """False if the name is taken."""
        if _is_stream(path):
            path.write_bytes(content)
            return True
        with _draft(path := _real(path), content) as draft:
            try:
                os.link(draft, path)  # unlike a rename, it fails if the name is taken
            except OSError:  # or if the file system has no links
                if not self._is_free(path):
                    return False
                with contextlib.suppress(OSError):
                    shutil.copymode(path, draft)
                draft.replace(path)
        return True

    def _taken(self) -> UsageError:
        what = "exists and may hold results"
        if self.is_earlier is not None:
            what = f"is not an earlier {self.noun} that can be replaced"
        return UsageError(f"The {self.noun} would overwrite '{self.path}', which {what}. Choose another name.")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UsageError(
                f"The {self.noun} cannot be written to '{self.path}': {error.strerror}. Choose another path."
            ) from None


def _real(path: Path) -> Path:
    """A link stays, and the file that it leads to is written."""
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A terminal or a pipe holds no data, and must not be renamed over."""
    return path.is_char_device() or path.is_fifo()


@contextlib.contextmanager
def _draft(path: Path, content: bytes) -> Iterator[Path]:
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
