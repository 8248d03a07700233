"""A journal that was saved anew or damaged gives the clean result, a warning or a clear error."""

import codecs
import errno
import fcntl
import json
import os
import random
import re

import pytest
from helpers import bowl

import pyrsm
from pyrsm.errors import UsageError

CALL = {"x0": [3, 4], "budget": 30, "seed": 1, "jac": True, "method": "spsa"}
ODD_VALUES = [None, True, -1, 0, 1, 2.5, 10**30, 10**400, "", "7", [], [[]], [None], [1, 2, 3], {}, {"a": 1}]


def sloped(x, rng):
    return bowl(x, rng), 2 * (x - [1, 2])


def solved(use, path, **keywords):
    return pyrsm.minimize(sloped, **CALL | {use: path} | keywords)


def essence(result):
    return result.x.tolist(), result.fun, result.nfev, result.runs().to_csv(), result.warnings


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A journal's text, and what it gives in each use."""
    solved("journal", path := tmp_path_factory.mktemp("clean") / "runs.jsonl")
    return path.read_text(), {use: essence(solved(use, path)) for use in ("journal", "prior_runs")}


def mixed(text):
    return "".join(line + ["\n", "\r\n", "\r", " \n\n"][at % 4] for at, line in enumerate(text.splitlines()))


SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "mixed": lambda text: ("\n" + mixed(text)).encode(),
    "Notepad": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.rstrip().encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_it_opens_and_grows_however_it_was_saved(path, clean, save):
    text, results = clean
    path.write_bytes(save(text))
    assert essence(solved("prior_runs", path)) == results["prior_runs"]
    half = "".join(text.splitlines(keepends=True)[:12])
    for begun in (half, half + '{"kind": "run", "pur'):
        path.write_bytes(save(begun))
        assert solved("journal", path).reused == 10
        again = solved("journal", path)
        assert (essence(again), again.reused) == (results["journal"], again.nfev)


def with_odd_value(line, rng):
    """One entry, at any depth, is replaced or removed."""
    holder = record = json.loads(line)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list) and rng.random() < 0.6):
            break
        holder = holder[key]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = rng.choice(ODD_VALUES)
    return json.dumps(record).encode() + b"\n"


def damaged(text, rng):
    """The last run stays, since nothing tells a file that ends early from a solve that was stopped."""
    lines = text.encode().splitlines(keepends=True)
    at = rng.choice([0, 1, *rng.sample(range(len(lines) - 2), 3)])
    line, cut = lines[at], rng.randrange(len(lines[at]))
    lines[at] = rng.choice(
        [
            b"",
            line * 2,
            line[:cut],
            line.rstrip(),
            line[:cut] + b"\n" + line[cut:],
            line[:cut] + rng.randbytes(1) + line[cut + 1 :],
            line[:cut] + re.sub(rb"\d", str(rng.randrange(10)).encode(), line[cut:], count=1),
            bytes(len(line)),
            b"[" * 5000 + b"\n",
            *(with_odd_value(line, rng) for _ in range(6)),
        ]
    )
    return b"".join(lines)


def check_damage(path, text, use, expected, seeds, **keywords):
    for seed in seeds:
        path.write_bytes(written := damaged(text, random.Random(seed)))
        try:
            result = solved(use, path, **keywords)
        except UsageError:
            assert path.read_bytes().startswith(written), seed
            continue
        assert essence(result) == expected or any(path.name in own for own in result.warnings), seed


@pytest.mark.slow
@pytest.mark.parametrize("use", ["journal", "prior_runs"])
def test_damage_never_passes_in_silence(path, clean, use):
    check_damage(path, clean[0], use, clean[1][use], range(40))


@pytest.mark.slow
@pytest.mark.parametrize("use", ["journal", "prior_runs"])
def test_nor_with_the_default_method(path, use):
    solved("journal", path, method="auto")
    check_damage(path, path.read_text(), use, essence(solved(use, path, method="auto")), range(40, 100), method="auto")


@pytest.mark.parametrize("use", ["journal", "prior_runs"])
@pytest.mark.parametrize("spoiled", [[0], [1], [2, 9], [0, 5]])
def test_following_the_advice_mends_it(path, clean, use, spoiled):
    whole = clean[0].splitlines()
    lines = [line[:30] if at in spoiled else line for at, line in enumerate(whole)]
    for _ in spoiled:
        path.write_text("\r".join(lines))
        with pytest.raises(UsageError, match=r"Delete that line|copy the first line") as caught:
            solved(use, path)
        if found := re.search(r"in line (\d+)", str(caught.value)):
            del lines[int(found[1]) - 1]
        else:
            lines[0] = whole[0]
    path.write_text("\r".join(lines))
    assert solved(use, path).success


@pytest.mark.parametrize(
    "spoil", [lambda text: text + "my notes", lambda text: text.replace("\n", ""), lambda text: text * 2]
)
def test_only_a_torn_record_is_cut_off(path, clean, spoil):
    path.write_text(written := spoil(clean[0]))
    with pytest.raises(UsageError, match=r"damaged|second journal"):
        solved("journal", path, budget=60)
    assert path.read_text() == written


def test_a_torn_run_is_not_dropped_from_prior_runs_in_silence(path, clean):
    path.write_text(clean[0][: clean[0].rindex('"outputs"')])
    assert any("is not whole" in own for own in solved("prior_runs", path).warnings)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(path, monkeypatch, code):
    def refuse(*_, code=code):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(os, "fsync", lambda _: refuse(code=errno.EINVAL))
    monkeypatch.setattr("pyrsm.run.journal.file.SYNC_SECONDS", -1)
    with pyrsm.Optimizer(**CALL, journal=path) as overtaken:
        first = solved("journal", path)
        with pytest.raises(UsageError, match="in use by another solve"):
            overtaken.tell([sloped(run.x, run.rng) for run in overtaken.ask()])
    again = solved("journal", path)
    assert (again.fun, again.reused) == (first.fun, first.nfev)
