import bz2
import codecs
import contextlib
import gzip
import itertools
import json
import lzma
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT
from scipy.optimize import linprog

import pyrsm
from pyrsm.cli import main
from pyrsm.errors import UsageError

# Buy X at 1 now, or Y at 3 once NEED is known. NEED is 2, 4 or 6 with mean 4.5, so X = 1 costs 1 + 3 * 3.5.
CORE = """NAME SHOP
ROWS
 N COST
 L CAP
 G NEED
COLUMNS
 X COST 1 CAP 1
 X NEED 1
 Y COST 3 NEED 1
RHS
 B CAP 10 NEED 4
ENDATA
"""
TIME = "TIME SHOP\nPERIODS\n X CAP NOW\n Y NEED LATER\nENDATA\n"
EXPLICIT = "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n NEED LATER\n CAP NOW\nCOLUMNS\n Y LATER\n X NOW\nENDATA\n"


def sections(text):
    """A stoch file. A semicolon starts a line of data."""
    return "STOCH SHOP\n" + text.replace(";", "\n") + "\nENDATA\n"


STOCH = sections("INDEP DISCRETE; B NEED 2 LATER 0.25; B NEED 4 LATER 0.25; B NEED 6 LATER 0.5")
CERTAIN = sections("INDEP; B NEED 4 1")


def extended(text, core=CORE):
    return core.replace("ENDATA", text.replace(";", "\n") + "\nENDATA")


@pytest.fixture
def write(tmp_path):
    def write(core=CORE, time=TIME, stoch=STOCH, endings=(".cor", ".tim", ".sto")):
        for ending, text in zip(endings, (core, time, stoch), strict=True):
            (tmp_path / f"shop{ending}").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "shop"

    return write


def cost(path, x=1, **options):
    return pyrsm.evaluate(pyrsm.read_smps(path), [x], seed=0, **options).mean


def scenario_count(program):
    return program.compile().problem.second_stage.distribution.count


FARM = """NAME FARM
ROWS; N COST; L LAND; G WHEAT; G CORN; G BEETS
COLUMNS; XW COST 150 LAND 1; XW WHEAT 2.5; XC COST 230 LAND 1; XC CORN 3; XB COST 260 LAND 1; XB BEETS 20
 BUYW COST 238 WHEAT 1; BUYC COST 210 CORN 1; SELLW COST -170 WHEAT -1; SELLC COST -150 CORN -1
 QUOTA COST -36 BEETS -1; EXCESS COST -10 BEETS -1
RHS; RHS LAND 500 WHEAT 200; RHS CORN 240
BOUNDS; UP BND QUOTA 6000
ENDATA
""".replace(";", "\n")
FARM_TIME = "TIME FARM\nPERIODS\n XW LAND SOW\n BUYW WHEAT REAP\nENDATA\n"


def harvests(header, opener):
    rows = [(3, 3.6, 24), (2.5, 3, 20), (2, 2.4, 16)]
    lines = [f"; {opener.format(k)}; XW WHEAT {w}; XC CORN {c}; XB BEETS {b}" for k, (w, c, b) in enumerate(rows)]
    return sections(header + "".join(lines))


HARVESTS = {
    "blocks": harvests("BLOCKS DISCRETE", "BL YIELD REAP 0.3333"),
    "scenarios": harvests("SCENARIOS DISCRETE", "SC S{} ROOT 0.3333 REAP"),
}


@pytest.mark.parametrize("form", HARVESTS)
def test_the_farmer_has_the_textbook_answer(write, form):
    program = pyrsm.read_smps(write(FARM, FARM_TIME, HARVESTS[form]))
    result = pyrsm.solve(program, seed=0)
    assert result.fun == pytest.approx(-108390)
    assert result.values == pytest.approx({"XW": 170, "XC": 80, "XB": 250})
    assert pyrsm.information_value(program, seed=0).vss == pytest.approx(1150)


@pytest.mark.parametrize("seed", range(3))
def test_independent_data_of_every_kind_matches_an_lp_built_here(write, seed):
    places = ["B NEED", "X NEED", "Y NEED", "Y COST", "LO BND Y"]
    values = np.random.default_rng(seed).uniform([4, 0.5, 0.5, 1, 0], [8, 2, 2, 5, 1], (2, 5)).T
    lines = [f"; {place} {a} 0.3; {place} {b} 0.7" for place, (a, b) in zip(places, values, strict=True)]
    need, x, y, price, least = np.array(list(itertools.product(*values))).T
    chance = np.prod(list(itertools.product([0.3, 0.7], repeat=5)), axis=1)
    bounds = [(0, 10), *((low, None) for low in least)]
    truth = linprog([1, *(chance * price)], -np.column_stack([x, np.diag(y)]), -need, bounds=bounds)
    result = pyrsm.solve(pyrsm.read_smps(write(stoch=sections("INDEP DISCRETE" + "".join(lines)))), seed=0)
    assert result.fun == pytest.approx(truth.fun)


SPELLINGS = {
    "tabs": lambda text: text.replace(" ", "\t"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "comments that are not UTF-8": lambda text: text.encode().replace(b"\n", b"\n* caf\xe9 \x81\x85 1\n\n"),
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "end-of-file mark": lambda text: text.rstrip() + "\x1a",
    "lower case": str.lower,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "every title is NAME": lambda text: text.replace("TIME", "NAME").replace("STOCH", "NAME"),
    "no stage names": lambda text: text.replace(" LATER", "").replace(" NOW", ""),
    "one pair on a line": lambda text: text.replace("3 NEED", "3\n Y NEED"),
    "Fortran's exponent": lambda text: text.replace(" 3 ", " +.3D1 ").replace("0.25", "25.d-2"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_the_files_does_not_matter(write, spelling):
    assert cost(write(*map(SPELLINGS[spelling], (CORE, TIME, STOCH)))) == pytest.approx(11.5)


NO_CAP = CORE.replace(" L CAP\n", "").replace(" CAP 10", "").replace(" CAP 1", "")
SAME_SHOP = {
    **{f"called {name}": {"stoch": STOCH.replace(" B ", f" {name} ")} for name in ("RHS", "rhs", "RIGHT")},
    "unnamed right-hand side": {"core": CORE.replace(" B ", " "), "stoch": STOCH.replace(" B ", " RHS ")},
    "starts at the objective": {"time": TIME.replace("CAP", "COST")},
    "no first rows": {"core": NO_CAP, "time": TIME.replace("CAP", "COST")},
    "no first rows, one row named twice": {"core": NO_CAP, "time": TIME.replace("CAP", "NEED")},
    "explicit": {"time": EXPLICIT},
    "explicit, out of order": {"core": CORE.replace(" L CAP\n G NEED", " G NEED\n L CAP"), "time": EXPLICIT},
    "a free row": {"core": CORE.replace(" L CAP", " N SPARE\n L CAP").replace("X NEED 1", "X NEED 1 SPARE 9")},
    "an empty row": {"core": CORE.replace(" G NEED", " G NEED\n E EMPTY")},
    "an infinite limit": {"core": CORE.replace("CAP 10", "CAP 1e30")},
    "other endings": {"endings": (".core", ".time", ".stoch")},
    "mps, and capitals": {"endings": (".mps", ".TIM", ".STO")},
    "packed endings": {"core": gzip.compress(CORE.encode()), "endings": (".mps.gz", ".tim", ".sto.GZ")},
    "the objective is named": {"core": CORE.replace("ROWS", "OBJNAME\n COST\nROWS\n N SPARE")},
    "values twice alike": {
        "core": extended(" B NEED 4.0", CORE.replace(" X NEED 1", " X NEED 1 CAP 1")),
        "time": EXPLICIT.replace(" Y LATER", " Y LATER\n Y LATER"),
        "stoch": sections("BLOCKS ADD; BL K 0.5; B NEED -1; B NEED -1; BL K 0.5; B NEED 2"),
    },
    "a column called BL": {
        "core": CORE.replace(" Y ", " BL "),
        "time": TIME.replace(" Y ", " BL "),
        "stoch": sections("BLOCKS; BL K 0.5; B NEED 3; BL COST 3; BL K 0.5; B NEED 6"),
    },
}


@pytest.mark.parametrize("case", SAME_SHOP)
def test_other_ways_to_write_the_same_program(write, case):
    assert cost(write(**SAME_SHOP[case])) == pytest.approx(11.5)


@pytest.mark.parametrize(
    ("stoch", "later"),
    [
        ("INDEP; B NEED 2 0.33; B NEED 4 0.33; B NEED 9 0.33", 3 * 4),
        ("INDEP; B NEED 2 1; B NEED 9 0", 3),
        ("INDEP DISCRETE ADD; B NEED -1 0.5; B NEED 3 0.5", 3 * 4),
        ("INDEP DISCRETE MULTIPLY; Y COST 1 0.5; Y COST 3 0.5", 6 * 3),
        ("INDEP REPLACE; X COST 2 0.5; X COST 6 0.5", 3 + 9),
        ("INDEP; B COST 2 0.5; B COST 6 0.5", 9 - 4),
        ("INDEP; LO BND Y 0 0.5; LO BND Y 7 0.5", 3 * 5),
        ("INDEP; FX BND Y 5 0.5; FX BND Y 7 0.5\nINDEP; Y COST 1 0.5; Y COST -3 0.5", -6),
        ("INDEP; UP BND Y 5 0.5; UP BND Y 7 0.5; Y COST -1 1", -6),
        ("INDEP; RANGES NEED 1 0.5; RANGES NEED -3 0.5; Y COST -1 1", -5),
        ("BLOCKS; BL K 0.5; Y COST 2 NEED 0.5; BL K 0.5; Y COST 4 NEED 2", (12 + 6) / 2),
        ("BLOCKS; BL K 0.5; B NEED 6; Y COST 2; BL K 0.25; Y COST 4; BL K 0.25; B NEED 2", 5 + 5 + 0.5),
        ("BLOCKS; BL K 0.5; B NEED 2; BL L 0.5; Y COST 1; BL K 0.5; B NEED 4; BL L 0.5; Y COST 7", 2 * 4),
        ("BLOCKS DISCRETE ADD; BL K 0.5; B NEED 2; BL K 0.5; B NEED 4\nINDEP; Y COST 2 1", 2 * 6),
        ("SCENARIOS; SC A 'ROOT' 0.5 LATER; B NEED 6; SC C 'ROOT' 0.5 LATER", (15 + 9) / 2),
        ("SCENARIOS; SC A ROOT 0.5; B NEED 6; SC C A 0.25; Y COST 2; SC D C 0.25; X NEED 2", 7.5 + 2.5 + 2),
        ("SCENARIOS; SC 'A' ROOT 0.5; B NEED 6; SC 'C' 'A' 0.5; Y COST 1", (15 + 5) / 2),
        ("SCENARIOS MULTIPLY; SC A ROOT 0.5; B NEED 2; SC C A 0.5; B NEED 3", 3 * 9),
        # A limit that a scenario does not give, and that the core does not have, is absent there.
        ("SCENARIOS; SC A ROOT 0.5; UP BND Y 5; Y COST -1; SC C ROOT 0.5", (-5 + 9) / 2),
        ("SCENARIOS; SC A ROOT 0.5; RANGES NEED 2; Y COST -1; SC C ROOT 0.5; LO BND Y 7", (-5 + 21) / 2),
    ],
)
def test_discrete_data(write, stoch, later):
    assert cost(write(stoch=sections(stoch))) == pytest.approx(1 + later)


@pytest.mark.parametrize("limit", ["UP BND Y 1", "RANGES NEED 1"])
@pytest.mark.parametrize("method", ["auto", "l-shaped"])
def test_a_limit_in_one_scenario_alone_is_solved(write, limit, method):
    program = pyrsm.read_smps(write(stoch=sections(f"SCENARIOS; SC A ROOT 0.5; {limit}; SC C ROOT 0.5; B NEED 2")))
    assert pyrsm.solve(program, seed=0, method=method).fun == pytest.approx(4)


@pytest.mark.parametrize(
    ("law", "numbers", "mean", "deviation"),  # the mean absolute deviation, in closed form
    [
        ("UNIFORM", "2 6", 4, 1),
        ("NORMAL", "9 4", 9, 2 * math.sqrt(2 / math.pi)),
        ("GAMMA", "0.5 LATER 3", 1.5, 0.5 * 27 * math.exp(-3)),
        ("BETA", "2 3", 0.4, 2 * 4 * 27 * 12 / 5**6),
        ("LOGNORM", "1 0.25", math.exp(1.125), 2 * math.exp(1.125) * math.erf(0.5 / 8**0.5)),
        ("NORMAL ADD", "3 0.25", 7, 0.5 * math.sqrt(2 / math.pi)),
        ("UNIFORM MULTIPLY", "1 2", 6, 1),
    ],
)
def test_continuous_data_has_its_mean_and_spread(write, law, numbers, mean, deviation):
    path = write(stoch=sections(f"INDEP {law}; B NEED {numbers}"))
    assert cost(path, 0) / 3 == pytest.approx(mean, rel=0.01)
    assert (cost(path, mean) - mean) / 3 == pytest.approx(deviation / 2, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "span", "limits"),
    [("G", 2, (4, 6)), ("G", -2, (4, 6)), ("L", 2, (2, 4)), ("L", -2, (2, 4)), ("E", 2, (4, 6)), ("E", -2, (2, 4))],
)
def test_ranges(write, kind, span, limits):
    core = extended(f"RANGES; R NEED {span}", CORE.replace("G NEED", f"{kind} NEED"))
    low, high = (cost(write(core, stoch=sections(f"INDEP; Y COST {price} 1")), 0) for price in (1, -1))
    assert (low, -high) == pytest.approx(limits)


MARKED = CORE.replace(" X COST", " M 'MARKER' 'INTORG'\n X COST").replace("RHS", " M 'MARKER' 'INTEND'\nRHS")


@pytest.mark.parametrize(
    ("core", "bounds", "expected"),
    [
        (CORE, "LO BND * -2", (-2, None, False)),
        (CORE, "UP BND * 5", (0, 5, False)),
        (CORE, "UP * 5", (0, 5, False)),
        (CORE, "FX BND * 5", (5, 5, False)),
        (CORE, "FR BND *", (None, None, False)),
        (CORE, "FR *", (None, None, False)),
        (CORE, "UP BND * -1; MI BND *", (None, -1, False)),
        (CORE, "UP BND * 5; PL BND *", (0, None, False)),
        (CORE, "LO BND * -1e30; UP BND * Inf", (None, None, False)),
        (CORE, "BV BND * 1", (0, 1, True)),
        (CORE, "LI BND * 2", (2, None, True)),
        (CORE, "UI BND * 7", (0, 7, True)),
        (MARKED, "", (0, 1, True)),
        (MARKED, "UP BND * 7", (0, 7, True)),
        (MARKED, "LO BND * 2", (2, None, True)),
        (MARKED, "PL BND *", (0, None, True)),
    ],
    ids=lambda given: {CORE: "plain", MARKED: "marked"}.get(given),
)
def test_bounds_in_both_stages(write, core, bounds, expected):
    core = extended(f"BOUNDS; {bounds.replace('*', 'X')}; {bounds.replace('*', 'Y')}", core)
    model = pyrsm.extensive_form(pyrsm.read_smps(write(core, stoch=CERTAIN)))
    for variable in (model.first["X"], model.scenario[0].second["Y"]):
        assert (*variable.bounds, variable.is_integer()) == expected


def test_integer_markers_reach_the_solve(write):
    path = write(
        extended("BOUNDS; UP BND X 2; PL BND Y", MARKED), stoch=sections("INDEP; B NEED 1.5 .5; B NEED 3.5 .5")
    )
    assert pyrsm.solve(pyrsm.read_smps(path), seed=0).fun == pytest.approx(2 + 3 * 2 / 2)


@pytest.mark.parametrize("sense", ["OBJSENSE\n MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nMAX"])
@pytest.mark.parametrize("before", ["ROWS", "NAME"])
def test_a_maximum_with_a_constant(write, sense, before):
    core = CORE.replace(before, f"{sense}\n{before}").replace("COST 1", "COST -1").replace("COST 3", "COST -3")
    program = pyrsm.read_smps(write(extended(" B COST -100", core)))
    result = pyrsm.solve(program, seed=0)
    assert (result.fun, *result.x) == pytest.approx((94, 6))
    assert pyrsm.extensive_form(program).objective.sense == pyo.maximize


@pytest.mark.parametrize("name", ["", "shop", "shop.cor", "shop.tim", "shop.sto"])
def test_the_path_is_the_folder_the_stem_or_any_file(write, name, capsys):
    path = write().parent / name
    (write().parent / "._shop.cor").write_bytes(b"\0")  # what macOS leaves in an archive
    assert cost(str(path)) == pytest.approx(11.5)
    assert main(["solve", str(path), "--json", "--seed", "0"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["fun"], found["values"]["X"]) == pytest.approx((6, 6))


def test_a_path_that_does_not_lead_to_three_files_is_refused(write, tmp_path):
    write()
    (tmp_path / "other.sto").write_text(STOCH)
    assert cost(tmp_path / "shop") == pytest.approx(11.5)
    for path, cause in [
        (tmp_path, "several stoch files: 'other.sto', 'shop.sto'"),
        (tmp_path / "another", "no SMPS core file"),
        (tmp_path / "absent" / "shop", "no SMPS core file"),
        (tmp_path / "shop.mps", "There is no file"),
        (tmp_path / ("long" * 100), "long"),
        (None, "Expected the path"),
    ]:
        with pytest.raises(UsageError, match=cause):
            pyrsm.read_smps(path)


@pytest.mark.parametrize("is_alone", [True, False])
def test_several_stoch_files_share_a_core(write, tmp_path, is_alone):
    write().with_suffix(".sto").rename(tmp_path / "shop_3.sto")
    (tmp_path / "shop.cor.gz").write_bytes(gzip.compress(CORE.encode()))
    if not is_alone:
        for name, text in {"sh.cor": FARM, "sh.tim": FARM_TIME, "sh.sto": HARVESTS["blocks"]}.items():
            (tmp_path / name).write_text(text)
    assert cost(tmp_path / "shop.cor") == pytest.approx(11.5)
    (tmp_path / "shop_1.sto.gz").write_bytes(gzip.compress(CERTAIN.encode()))
    assert [cost(tmp_path / name) for name in ("shop_3.sto", "shop_1.sto.gz", "shop_1")] == pytest.approx(
        [11.5, 10, 10]
    )
    with pytest.raises(UsageError, match=r"several stoch files: 'shop_1\.sto\.gz', 'shop_3\.sto'\. Name one"):
        pyrsm.read_smps(tmp_path / "shop")


def test_several_time_files_share_a_core(write, tmp_path):
    write()
    (tmp_path / "shop.tim").rename(tmp_path / "shop-2.tim")
    (tmp_path / "shop.sto").rename(tmp_path / "shop-2-3.sto")
    (tmp_path / "shop-20.tim").write_text(TIME.replace("ENDATA", " Y NEED LAST\nENDATA"))
    for name in ("shop-20-1.sto", "shop-21.sto"):
        (tmp_path / name).write_text(CERTAIN)
    assert [cost(tmp_path / name) for name in ("shop-2-3.sto", "shop-2.tim")] == pytest.approx([11.5, 11.5])
    with pytest.raises(UsageError, match=r"shop-20\.tim.* 3 stages"):
        pyrsm.read_smps(tmp_path / "shop-20-1.sto")
    with pytest.raises(UsageError, match="several time files"):
        pyrsm.read_smps(tmp_path / "shop-21.sto")


OUTCOMES = (2, 0.25), (4, 0.25), (6, 0.5)
OTHER_STOCHS = [
    sections("BLOCKS DISCRETE" + "".join(f"; BL D LATER {share}; B NEED {need}" for need, share in OUTCOMES)),
    sections("SCENARIOS" + "".join(f"; SC S{need} ROOT {share} LATER; B NEED {need}" for need, share in OUTCOMES)),
]
AS_FOUND = {
    "indented": lambda text: " " + text.replace("\n", "\n "),
    "stages with a blank": lambda text: text.replace("NOW", "Period 1").replace("LATER", "Period  2"),
    "dollar comments": lambda text: "$ by GLPK\n" + text.replace("\n", " $ NEED 7\n"),
    "dollar names": lambda text: text.replace("NEED", "$NEED").replace("CAP 1\n", "CAP 1 $capacity 7\n"),
    "a set called RHS": lambda text: " " + text.replace(" B ", " RHS ").replace("\n", "\n "),
}


@pytest.mark.parametrize("change", AS_FOUND.values(), ids=AS_FOUND)
@pytest.mark.parametrize(("time", "stoch"), [(TIME, STOCH), *((EXPLICIT, stoch) for stoch in OTHER_STOCHS)], ids="abc")
def test_files_as_they_are_found(write, change, time, stoch):
    assert cost(write(*map(change, ("OBJSENSE\n MIN\n" + CORE, time, stoch)))) == pytest.approx(11.5)


def test_an_indented_line_that_lacks_its_value_is_no_header(write):
    with pytest.raises(UsageError, match="line 12"):
        pyrsm.read_smps(write(extended(" RHS NEED")))


def test_a_bound_of_1e20_is_none(write):
    problem = pyrsm.read_smps(write(extended("BOUNDS; UP BND X 1e20; LO BND X -1e+25"))).compile().problem
    assert (problem.lower[0], problem.upper[0]) == (-math.inf, math.inf)
    stoch = sections("INDEP; B NEED 4 1; UP BND Y 1e20 0.5; UP BND Y 2 0.5")
    assert pyrsm.solve(pyrsm.read_smps(write(CORE.replace("X COST 1", "X COST 5"), stoch=stoch))).fun == pytest.approx(
        16
    )


def test_a_core_does_not_borrow_the_files_of_another(write, tmp_path):
    write()
    (tmp_path / "farm.cor").write_text(CORE)
    with pytest.raises(UsageError, match="no SMPS time file"):
        pyrsm.read_smps(tmp_path / "farm.cor")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_packed_file_that_was_cut_short_is_refused(write, packer):
    with pytest.raises(UsageError, match=r"shop\.cor cannot be unpacked"):
        pyrsm.read_smps(write(packer.compress(CORE.encode())[:-9]))


def test_the_command_reports_a_malformed_file_without_a_traceback(write, capsys):
    path = write(CORE.replace("COST 3", "COST 3,5"))
    assert main(["solve", str(path)]) == 2
    assert capsys.readouterr().err.startswith(f"pyrsm: {path}.cor, line 9: '3,5' is not a number.")


MALFORMED = [
    ("core", CORE.replace("ENDATA\n", ""), 11, "without ENDATA"),
    ("core", CORE + " B CAP 3\n", 13, "after ENDATA"),
    ("core", CORE.replace("ROWS\n", ""), 2, "before any section"),
    ("core", extended("QUADOBJ; X X 1"), 12, "'QUADOBJ' is not a section"),
    ("core", CORE.replace(" B CAP", "RHS CAP"), 11, "indent it"),
    ("core", CORE.replace("ROWS", "OBJSENSE UP\nROWS"), 2, "MIN or MAX"),
    ("core", CORE.replace("L CAP", "Q CAP"), 4, "'Q' is not a row type"),
    ("core", CORE.replace("L CAP", "L MY CAP"), 4, "a name cannot hold one"),
    ("core", CORE.replace("L CAP", "L NEED"), 5, "'NEED' is declared twice"),
    ("core", CORE.replace("X NEED", "X NEDE"), 8, "no row 'NEDE'"),
    ("core", CORE.replace("X NEED 1", "X CAP 2"), 8, "X in CAP is given twice, as 1 and as 2"),
    ("core", CORE.replace("ROWS", "OBJNAME CAP\nROWS"), 2, "one row of type N"),
    ("core", CORE.replace(" X NEED", "NAME NEED"), 8, "'NAME' is not a section"),
    ("core", CORE.replace("COST 3", "COST nan"), 9, "'nan' is not a number"),
    ("core", CORE.replace("COST 3", "COST 3\u200b"), 9, r"'3\\u200b' is not a number"),
    ("core", CORE.replace("COST 3", "COST 1e30"), 9, "counts as infinite"),
    ("core", CORE.replace("NEED 4", "NEED 1e30"), 11, "cannot have the right-hand side inf"),
    ("core", MARKED.replace(" M 'MARKER' 'INTEND'\n", ""), 10, "no INTEND"),
    ("core", extended(" C COST 1"), 12, "second RHS set"),
    ("core", extended("RANGES; R COST 1"), 13, "cannot have a range"),
    ("core", extended("RANGES; R CAP 1", CORE.replace("CAP 10", "CAP 1e30")), 13, "'CAP' .* cannot have a range"),
    ("core", extended("BOUNDS; SC BND Y 1"), 13, "not 'SC'"),
    ("core", extended("BOUNDS; UP BND Z 1"), 13, "no column 'Z'"),
    ("core", extended("BOUNDS; UP BND Y -1"), 13, "bounds of 'Y' contradict"),
    ("time", TIME.replace("ENDATA", " Y NEED LAST\nENDATA"), 5, "3 stages, and pyrsm solves two-stage"),
    ("time", TIME.replace(" Y NEED LATER\n", ""), 2, "1 of the two stages"),
    ("time", TIME.replace(" Y ", " X "), 4, "at least one column"),
    ("time", TIME.replace(" X ", " Y "), 3, "first column, 'X'"),
    ("time", EXPLICIT.replace("NEED LATER", "NEED NOW"), 4, "'Y' in the second stage.* row 'NEED'"),
    ("time", EXPLICIT.replace(" CAP NOW\n", ""), 2, "no stage is given for 'CAP'"),
    ("time", EXPLICIT.replace("CAP NOW", "CAP SOON"), 7, "'SOON' is not one of the stages"),
    ("time", EXPLICIT.replace("CAP NOW", "CAP NOW\n CAP LATER"), 8, "'CAP' is listed twice"),
    ("stoch", sections("CHANCE; G C1 NEED 0.9"), 2, "'CHANCE' is not a section"),
    ("stoch", sections("BLOCKS LINTR"), 2, "does not read BLOCKS LINTR"),
    ("stoch", sections("INDEP; B NEED 2 0.5; B NEED 4 0.4"), 3, "RHS of NEED sum to 0.9"),
    ("stoch", sections("INDEP; B NEED 2 0.500; B NEED 4 0.495"), 3, "RHS of NEED sum to 0.995"),
    ("stoch", sections("INDEP; B NEED 2 1.5; B NEED 4 -0.5"), 3, "RHS of NEED include -0.5"),
    ("stoch", sections("BLOCKS; BL K 0.6; B NEED 2; BL K 0.6"), 3, "block 'K' sum to 1.2"),
    ("stoch", sections("SCENARIOS; SC A ROOT 0.5; B NEED 2"), 3, "the scenarios sum to 0.5"),
    ("stoch", sections("SCENARIOS; SC A C 1; B NEED 2"), 3, "parent 'C'"),
    ("stoch", sections("SCENARIOS; SC A ROOT 0.5; SC A ROOT 0.5"), 4, "'A' is declared twice"),
    ("stoch", sections("BLOCKS; B NEED 2"), 3, "before any BL line"),
    ("stoch", sections("BLOCKS; BL K 1; B NEED 2; B NEED 3"), 5, "given twice"),
    ("stoch", sections("INDEP; B NEED 2 1\nBLOCKS; BL K 1; B NEED 3"), 6, "already random"),
    ("stoch", sections("INDEP; B CAP 2 1"), 3, "'CAP' is in the first stage"),
    ("stoch", sections("INDEP; UP BND X 2 1"), 3, "'X' is in the first stage"),
    ("stoch", sections("INDEP; Z NEED 2 1"), 3, "'Z' is neither a column"),
    ("stoch", sections("INDEP; B NEED 2 0.5 1"), 3, "where the stage belongs"),
    ("stoch", sections("INDEP ADD; UP BND Y 2 1"), 3, "can only be replaced"),
    ("stoch", sections("INDEP ADD; FX BND Y 2 1"), 3, "can only be replaced"),
    ("stoch", sections("INDEP NORMAL; B NEED 2 -1"), 3, "positive variance"),
    ("stoch", sections("INDEP UNIFORM; B NEED 2 1"), 3, "an upper end above it"),
]


@pytest.mark.parametrize(("file", "text", "line", "cause"), MALFORMED, ids=[case[-1] for case in MALFORMED])
def test_a_malformed_file_is_refused_with_its_name_line_and_cause(write, file, text, line, cause):
    with pytest.raises(UsageError, match=rf"shop\.{file[:3]}, line {line}: .*{cause}"):
        pyrsm.read_smps(write(**{file: text}))


def test_files_with_nothing_to_solve_are_refused(write):
    with pytest.raises(UsageError, match=r"shop\.tim is empty"):
        pyrsm.read_smps(write(time=""))
    with pytest.raises(UsageError, match=r"shop\.sto makes nothing random"):
        pyrsm.read_smps(write(stoch=sections("INDEP")))
    with pytest.raises(UsageError, match=r"shop\.cor has no objective row"):
        pyrsm.read_smps(write(CORE.replace("N COST", "E COST")))


GARBAGE = b"0 -1 1e29 -1e30 1e-320 1e999 inf nan . 'MARKER' ENDATA RHS RANGES BL SC UP FX N ADD \xff\xfe \0".split()


def damaged(text, rng):
    lines = text.encode().splitlines(keepends=True)
    at, other = rng.integers(len(lines), size=2)
    match rng.integers(7):
        case 0:
            del lines[at]
        case 1:
            lines.insert(other, lines[at])
        case 2:
            lines[at], lines[other] = lines[other], lines[at]
        case 3:
            return text.encode()[: rng.integers(len(text))]
        case 4:
            cut = rng.integers(len(lines[at]))
            lines[at] = lines[at][:cut] + rng.bytes(rng.integers(1, 4)) + lines[at][cut + 1 :]
        case kind:
            words, choices = lines[at].rstrip().split(b" "), GARBAGE if kind == 5 else [b"", *text.encode().split()]
            words[rng.integers(len(words))] = choices[rng.integers(len(choices))]
            lines[at] = b" ".join(words) + b"\n"
    return b"".join(lines)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_are_read_or_refused_in_our_own_words(write, seed):
    laws = "\n".join(
        f"INDEP {law}; {place} 1 2"
        for law, place in [
            ("GAMMA", "B NEED"),
            ("BETA", "X NEED"),
            ("LOGNORM MULTIPLY", "Y COST"),
            ("NORMAL", "R NEED"),
        ]
    )
    programs = [
        (CORE, TIME, STOCH),
        (extended("RANGES; R NEED 2 CAP 3\nBOUNDS; UP BND Y 9; MI BND X", MARKED), EXPLICIT, sections(laws)),
        *((FARM, FARM_TIME, stoch) for stoch in HARVESTS.values()),
    ]
    rng, files = np.random.default_rng(seed), programs[seed]
    pyrsm.read_smps(write(*files))
    for target in rng.integers(3, size=200):
        with contextlib.suppress(UsageError):
            pyrsm.read_smps(write(*(damaged(text, rng) if at == target else text for at, text in enumerate(files))))


PUBLIC = ROOT.parent / "shared" / "smps"
public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public instances are not here")


@public
@pytest.mark.parametrize(
    ("name", "scenarios", "optimum"),
    [
        ("lands", 3, 381.853333),
        ("lands-blocks", 3, 381.853333),
        ("airlift", 25, 249101.672072),
        ("chem", 2, -13009.166667),
        ("stormg2-8", 8, 15535235.730),
    ],
)
def test_public_instances_have_their_known_optima(name, scenarios, optimum):
    program = pyrsm.read_smps(PUBLIC / name)
    assert scenario_count(program) == scenarios
    assert pyrsm.solve(program, seed=0).fun == pytest.approx(optimum, rel=1e-6)


@public
@pytest.mark.parametrize(
    ("name", "scenarios"), [("lands-million", 10**6), ("gbd", 646_425), ("20term", 2**40), ("sizes", 10)]
)
def test_public_instances_have_their_known_sizes(name, scenarios):
    assert scenario_count(pyrsm.read_smps(PUBLIC / name)) == scenarios


@public
@pytest.mark.parametrize(("name", "digits"), [("ssn", 70), ("storm", 81)])
def test_huge_public_instances_are_read_but_have_no_extensive_form(name, digits):
    program = pyrsm.read_smps(PUBLIC / name)
    assert int(math.log10(scenario_count(program))) == digits
    with pytest.raises(UsageError, match=r"about 10\^"):
        pyrsm.extensive_form(program)


@public
def test_the_public_three_stage_instance_is_refused():
    with pytest.raises(UsageError, match="3 stages"):
        pyrsm.read_smps(PUBLIC / "lands-3stage")
