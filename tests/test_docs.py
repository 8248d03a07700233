import dataclasses
import re
import runpy

import pytest
from helpers import ROOT

import pyrsm
from pyrsm.methods.tuning import Tuning
from pyrsm.report import advice

PAGES = [ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"\d[\d,]*(?:\.\d+)?"


@pytest.fixture
def follow(monkeypatch, tmp_path):
    """Runs a page's code, checks its links, and gives its text."""
    (tmp_path / "models").symlink_to(ROOT / "models")
    monkeypatch.chdir(tmp_path)

    def follow(page):
        text, names = page.read_text(encoding="utf-8"), {}
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(code, page.name, "exec"), names)
        assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
        return text

    return follow


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, follow):
    follow(page)


def test_the_readme_shows_what_its_code_prints(follow, capsys):
    (shown,) = re.findall(r"```text\n(.*?)```", follow(ROOT / "README.md"), re.DOTALL)
    # Another machine's rounding sends the search another way, to nearly the same answer.
    shown, printed = (
        re.sub(r"\d+ iterations|at most .*%\)", "varies", text) for text in (shown, capsys.readouterr().out)
    )
    assert re.sub(NUMBER, "0", printed).split() == re.sub(NUMBER, "0", shown).split()
    found, wanted = ([float(own.replace(",", "")) for own in re.findall(NUMBER, text)] for text in (printed, shown))
    assert found == pytest.approx(wanted, rel=0.01, abs=0.01)


def test_each_warning_can_be_looked_up_by_its_words():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*?) \|", page.partition("## Warnings")[2], re.MULTILINE)
    phrases = [words.strip() for row in rows for words in row.split("…") if len(words.split()) > 2]
    constants = [own for name, own in vars(advice).items() if name.isupper() and isinstance(own, str | advice.Remark)]
    warnings = [own if isinstance(own, str) else own.warning for own in constants]
    assert [own for own in warnings if own and not any(words in own for words in phrases)] == []


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*pyrsm.__all__, *(f"methods.{name}" for name in pyrsm.methods.__all__)]
    assert [name for name in names if not re.search(rf":: pyrsm\.{name}\b", page)] == []


def test_the_table_of_constants_has_each_with_its_value_and_meaning():
    table = runpy.run_path(str(ROOT / "docs" / "conf.py"))["table_of_constants"]()
    shown = {name: eval(value) for name, value in re.findall(r"^\| `(\w+)` \| (.*?) \| \w", table, re.MULTILINE)}
    assert shown == dataclasses.asdict(Tuning())


def test_ci_calls_the_readmes_test_command():
    (command,) = re.findall(r"```sh\n(.*pytest)\n", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert command in (ROOT / ".ci" / "run").read_text()
