"""Which three files a path means.

If no core has a stoch file's stem, it goes with the folder's only core, or else with the one that has the longest stem
that its name begins with: `farm_500.sto` goes with `farm.cor`. Time files are matched in the same way.
"""

import os
from pathlib import Path
from typing import NamedTuple

from pyrsm.errors import UsageError, describe, listing

ENDINGS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch")}
KINDS = {ending: kind for kind, endings in ENDINGS.items() for ending in endings}
PACKED_ENDINGS = (".gz", ".bz2", ".xz")


class _File(NamedTuple):
    """A path, and what its name says. The kind is empty if it is no SMPS file."""

    path: Path
    stem: str
    kind: str


def three_files(given: object) -> list[Path]:
    """The core, time and stoch file, from their folder, their stem, or any one of them."""
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"Expected the path of SMPS files, not {describe(given)}.")
    path = Path(given)
    if path.is_dir():
        return [_only(kind, [own for own in _listed(path) if own.kind == kind], path) for kind in ENDINGS]
    named, files = _parsed(path), _listed(path.parent)
    if named.kind and not path.is_file():
        raise UsageError(f"There is no file '{path}'.")
    stem = named.stem if named.kind else path.name
    return [path if kind == named.kind else _only(kind, _partners(stem, kind, files), path) for kind in ENDINGS]


def _parsed(path: Path) -> _File:
    plain = Path(path.stem) if path.suffix.lower() in PACKED_ENDINGS else path
    return _File(path, plain.stem, KINDS.get(plain.suffix.lower(), ""))


def _listed(folder: Path) -> list[_File]:
    """Without what macOS leaves in archives, and without the packed copy of a file that is also there unpacked."""
    paths = sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []
    copies = {path.name + ending for path in paths for ending in PACKED_ENDINGS}
    files = [_parsed(path) for path in paths if not path.name.startswith("._") and path.name not in copies]
    return [file for file in files if file.kind]


def _partners(stem: str, kind: str, files: list[_File]) -> list[_File]:
    """The files of this kind that go with the stem.

    Several time files may share a core, and several stoch files a time file. Their names then extend its name.
    """
    own = [file for file in files if file.kind == kind]
    if (same := [file for file in own if file.stem == stem]) or all(file.stem != stem for file in files):
        return same
    cores, times = ([file.stem for file in files if file.kind == shared] for shared in ("core", "time"))
    if len(cores) != 1:
        core = _extended(stem, cores)
        own = [file for file in own if core and _extended(file.stem, cores) == core]
    if kind == "core":
        return [file for file in own if file.stem == _extended(stem, cores)] or own
    if kind == "time":
        return [file for file in own if file.stem == _extended(stem, times)] or own
    return [file for file in own if _extended(file.stem, times) == stem] or own


def _extended(name: str, stems: list[str]) -> str | None:
    """The longest stem that the name begins with. 'farm20' does not extend 'farm2'."""
    begun = [stem for stem in stems if name.startswith(stem)]
    return max(
        (stem for stem in begun if not (stem[-1].isdigit() and name[len(stem) :][:1].isdigit())), key=len, default=None
    )


def _only(kind: str, matches: list[_File], given: Path) -> Path:
    if not matches:
        raise UsageError(
            f"Found no SMPS {kind} file for '{given}'. It must end in {listing(ENDINGS[kind])}, and share the "
            "other two files' folder and stem."
        )
    if len(matches) > 1:
        names = listing(file.path.name for file in matches)
        raise UsageError(f"'{matches[0].path.parent}' has several {kind} files: {names}. Name one.")
    return matches[0].path
