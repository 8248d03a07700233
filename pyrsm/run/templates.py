"""The arguments and input files of an outside program, with placeholders for a run's inputs and seed."""

import codecs
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, Self

from pyrsm.errors import UsageError, describe

PLACEHOLDER = re.compile(r"\{(\d+|seed)\}")
PRINTED = "stdout.txt"


def filled(text: str, values: Mapping[str, str]) -> str:
    """In one pass, so that a value which looks like a placeholder stays as it is."""
    return PLACEHOLDER.sub(lambda found: values[found[1].lstrip("0") or "0"], text)


@dataclass(frozen=True)
class Template:
    """A file that each run gets. All but its placeholders is kept to the byte, and a binary file has none."""

    name: str
    content: bytes
    is_executable: bool = False

    @classmethod
    def of(cls, name: Any, source: Any) -> Self:
        """The source is a path; or the text itself, if it has a line break or a placeholder."""
        place = PurePath(name) if isinstance(name, str | os.PathLike) else PurePath()
        if not place.parts or place.anchor or ".." in place.parts or place == PurePath(PRINTED):
            raise UsageError(
                f"A Command cannot write the file {describe(name)}. Give a name within the run's own folder, "
                f"like 'plant.in' or 'deck/grid.in', and not '{PRINTED}'."
            )
        if isinstance(source, str) and ("\n" in source or PLACEHOLDER.search(source)):
            return cls(str(place), source.encode())
        try:
            return cls(str(place), Path(source).read_bytes(), os.access(source, os.X_OK))
        except (OSError, TypeError) as error:
            raise UsageError(
                f"The template {describe(source)} for '{place}' cannot be read: {getattr(error, 'strerror', error)}. "
                "Give the path of a file."
            ) from None

    @property
    def _encoding(self) -> str:
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        return marks.get(self.content[:2], "utf-8")

    @property
    def text(self) -> str:
        """Empty for a binary file."""
        try:
            text = self.content.decode(self._encoding, "surrogateescape")
        except UnicodeError:
            return ""
        return "" if "\0" in text else text

    def write(self, folder: Path, values: Mapping[str, str]) -> None:
        (path := folder / self.name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(filled(self.text, values).encode(self._encoding, "surrogateescape") or self.content)
        if self.is_executable:
            path.chmod(0o700)
