"""Reports with underlined titles, groups of columns, named rows, legends and absent tables."""

from itertools import permutations

import numpy as np
import pytest

from sklearn_cas4dl.oracles.command._readers import Reader
from tests.paths import TESTS
from tests.printed_logs import make_report

GROUPED = """ ----- PROBES -----
        ----- Inlet -----   ----- Outlet ----
 Step      Temp     Press      Temp     Press
    1       1.5       2.5       3.5       4.5
    2       5.5       6.5       7.5       8.5
"""
XVG = """# made by hand
@    xaxis  label "Time (ps)"
@    yaxis  label "Area (nm\\S2\\N)"
@ view 0.15, 0.15, 0.75, 0.85
@ s0 legend "Total Energy"
@ s1 legend "Rg\\sX\\N"
 0.0  1.5  2.5
 1.0  3.5  4.5
"""
BARE_XVG = '@ xaxis label "Time (ps)"\n@ yaxis label "RMSD (nm)"\n0.0 1.5\n1.0 2.5\n'
DRY = "Floods\n******\nNo nodes were flooded.\n\nStorage\n*******\nNode  Volume\nPond  2.5\n"
PONDS = "Node     Depth\nPond 1     1.5\nPond 2     2.5\n"


def read(text, **rule):
    return Reader.of("y", rule).read(text)


def test_in_generated_reports_the_reader_returns_what_is_meant_or_refuses():
    n_readable = n_read = 0
    for seed in range(30):
        text, asked = make_report(seed)
        for rule, meant in asked:
            n_readable += meant is not None
            try:
                value = read(text, **rule).value
            except ValueError:
                continue
            assert np.ravel(value).tolist() == meant, (seed, rule)
            n_read += 1
    assert n_read > 0.75 * n_readable > 300


@pytest.mark.parametrize(
    ("text", "rule", "value"),
    [
        ("Mass ..... .5", {"after": "Mass"}, 0.5),
        ("Mass.....3.5 kg", {"after": "Mass"}, 3.5),
        ("Mass . . . . = -2", {"after": "Mass"}, -2),
        ("Mass.....3.5  4.5", {"after": "Mass", "number": 1}, 3.5),
        ("Mass ..... 3.5\nArea ..... 4.5", {"column": 3}, [3.5, 4.5]),
        ("Name       Value\nMass ...     3.5", {"column": "Value", "row": "Mass"}, 3.5),
        ("******\nENERGY\n******\n1.5\n2.5", {"after": "ENERGY", "column": 1}, [1.5, 2.5]),
        (GROUPED, {"after": "PROBES", "column": "Outlet Temp"}, [3.5, 7.5]),
        (GROUPED, {"after": "PROBES", "column": 3}, [2.5, 6.5]),
        (GROUPED, {"column": "inlet press", "x": "Step", "at": [1.5]}, [4.5]),
        (GROUPED + GROUPED.replace("7.5", "9.5"), {"column": "Outlet Temp"}, [3.5, 9.5]),
        (XVG, {"column": "total energy"}, [1.5, 3.5]),
        (XVG, {"column": "RgX", "x": "Time", "at": [0.5]}, [3.5]),
        (BARE_XVG, {"column": "RMSD"}, [1.5, 2.5]),
        (PONDS, {"column": "Depth", "row": "pond 2"}, 2.5),
        ("node T\n7 1.5\n12 7", {"column": "T", "row": "7"}, 1.5),
        ("id,name,T\n1,web,1.5\n2,left rib,2.5", {"column": "T", "row": "left rib"}, 2.5),
        ("part s\nWeb 1.5\nweb 2.5", {"column": "s", "row": "web"}, 2.5),
        ("t,A [m²],A [cm²]\n0,1,2", {"column": "A [m^2]"}, [1]),
        ("t A(m^2)\n0 1", {"column": "A(m2)"}, [1]),
        (DRY, {"after": "Floods", "column": 2, "reduce": "sum", "default": 0}, 0),
        (DRY, {"after": "Storage", "column": 2, "reduce": "sum", "default": 0}, 2.5),
        (DRY, {"after": "Spill =", "default": 1}, 1),
        (DRY, {"after": "Spill", "column": 2, "x": 1, "at": [1, 2], "default": 0}, [0, 0]),
        (DRY, {"after": "Spill", "column": 2, "length": 3, "default": 0}, [0, 0, 0]),
    ],
)
def test_a_layout(text, rule, value):
    assert np.asarray(read(text, **rule).value).tolist() == value


@pytest.mark.parametrize(
    ("text", "rule", "message"),
    [
        ("Mass.....5", {"after": "Mass"}, "no number"),
        ("Mass . . .5", {"after": "Mass"}, "no number"),
        ("Finding Mass...\n12", {"after": "Mass"}, "no number"),
        ("Pressure\n********\n    1.5", {"column": 1}, "'\\*+' is no number"),
        ("1.5\n2.5\nstep cut\n********\nDone", {"column": 1}, "unclear"),
        (GROUPED, {"column": "Temp"}, "columns 2 and 4"),
        ("--- A --- at 1\n\n--- B --- at 1\nt T\n0 1", {"after": "A", "column": 2}, "another"),
        (XVG, {"column": "Volume"}, "legends and labels are .*Total Energy"),
        (XVG.replace("5\n", "5  0.1\n"), {"column": "RgX"}, "legends do not fit"),
        (XVG + XVG.replace("Total", "Free"), {"column": "RgX"}, "two legends"),
        (PONDS, {"column": "Depth", "row": "Pond"}, "there are Pond 1, Pond 2"),
        ("part,s\nweb,1\nrib,2\nweb,3", {"column": "s", "row": "web"}, "names 2 rows"),
        ("part,s\nweb,1\nrib,2\n------\nAll,3", {"column": "s", "reduce": "sum"}, "sum the others"),
        (DRY, {"after": "Floods", "column": 2}, "another table"),
        (DRY, {"after": "Storage", "column": "Area", "default": 0}, "no header"),
        (DRY, {"after": "Storage", "column": 2, "row": "Lake", "default": 0}, "no row is named"),
        (DRY, {"after": "STORAGE", "column": 2, "default": 0}, "no line has"),
        ("Floods\n******\n", {"after": "Floods", "column": 2, "default": 0}, "no row of numbers"),
        ("Spill = ****", {"after": "Spill =", "default": 0}, "no number"),
        ("\n", {"after": "Spill =", "default": 0}, "no line has"),
        ("", {"column": 2, "default": 0}, "goes with after"),
        ("", {"after": "Depth", "row": "Pond"}, "goes with column"),
    ],
)
def test_what_could_be_misread_is_refused(text, rule, message):
    with pytest.raises(ValueError, match=message):
        read(text, **rule)


@pytest.mark.parametrize("between", ["", "\n", "No nodes were flooded.\n\n"])
@pytest.mark.parametrize(("own", "other"), list(permutations([str.upper, str.lower, str.title], 2)))
def test_a_plain_title_is_not_given_the_table_of_one_in_another_case(own, other, between):
    text = f"{own('floods')}\n{between}{other('storage of water')}\n{PONDS}"
    with pytest.raises(ValueError, match=r"(?i)another table .* storage of water.* `after`"):
        read(text, after=own("floods"), column="Depth", default=0)
    assert read(text, after=other("storage of water"), column="Depth").value.tolist() == [1.5, 2.5]


@pytest.mark.parametrize("gap", ["\n", "\n\n"])
def test_a_title_with_a_word_a_column_is_no_header(gap):
    text = f"Stresses{gap}NATURAL MODES{gap}1              -0.23\n2              63.6\n"
    with pytest.raises(ValueError, match="another table seems to begin"):
        read(text, after="Stresses", column=2)
    for rule in {"after": "NATURAL MODES", "column": 2}, {"after": "Stresses", "column": "MODES"}:
        assert read(text, **rule).value.tolist() == [-0.23, 63.6]


@pytest.mark.parametrize(
    "above",
    [
        "Done\n\nDEPTHS\nAt the end\n",
        "DEPTHS\n\nLoad case 2\n\n",
        "DEPTHS\n\nAll are in metres.\n\n",
        "DEPTHS\n  At the end\n",
        "DEPTHS\n------\n\nAt the end\n",
    ],
)
def test_a_subtitle_that_shows_itself_as_one_is_passed_over(above):
    assert read(above + PONDS, after="DEPTHS", column="Depth").value.tolist() == [1.5, 2.5]


SWMM = (TESTS / "printed" / "swmm.txt").read_text("utf-8")


@pytest.mark.parametrize(
    "title",
    [
        "Node Floding Summary",
        "Noed Flooding Sumary",
        "Nodes flooding summary",
        "Flodoing Summary",
        "Node-Flooding  summary",
    ],
)
def test_a_misspelt_title_gets_no_default(title):
    with pytest.raises(ValueError, match=r"too like line \d+: Node Flooding Summary"):
        read(SWMM, after=title, column=6, reduce="sum", default=0)


@pytest.mark.parametrize(
    ("title", "text"),
    [
        ("Node Flooding Summary", SWMM.replace("Node Flooding Summary", "")),
        ("Node Outflow Summary", SWMM),
        ("Well 1", "Well 2\n1 2"),
        ("Zone A", "Zone B\n1 2"),
        ("Loading curve", "Unloading curve\n1 2"),
        ("Spill =", "spill way closed"),
        ("Spill", "Spills did not occur."),
    ],
    ids=range(7),
)
def test_another_title_is_no_misspelling(title, text):
    assert read(text, after=title, column=2, row=1, default=-1).value == -1


@pytest.mark.parametrize(
    "header",
    [
        "time (d),head [m^2]",
        "time[d] head[m²]",
        "time (d) head (m2)",
        "time,head\nd,m^2",
        "time head\n(d) (m2)",
        "time   head\n   d   m^2",
        '@ xaxis label "time (d)"\n@ s0 legend "head (m\\S2\\N)"',
    ],
)
def test_a_unit_in_the_header_must_be_the_one_that_is_expected(header):
    text = header + ("\n0,1.5\n2,2.5" if "," in header else "\n   0   1.5\n   2   2.5")
    rule = {"column": "head", "x": "time", "at": [1]}
    assert read(text, **rule, x_unit="d", column_unit="m²").value == [2]
    with pytest.raises(ValueError, match="'time' is in 'd', and the measurements are in 'h'"):
        read(text, **rule, x_unit="h")
    with pytest.raises(ValueError, match=r"column 2 is in 'm.*in 'ft2'"):
        read(text, column=2, column_unit="ft2")


@pytest.mark.parametrize("header", ["t v(out)", "t T", "t v\n(-) (-)", "Run (final)\nt v", ""])
def test_a_header_without_a_unit_fits_any(header):
    assert read(f"{header}\n0 1.5", column=2, column_unit="V").value == [1.5]


def test_the_evidence_says_why_a_default_counts():
    assert read(DRY, after="Spill", default=0).evidence == [
        "no line has 'Spill', so the default counts."
    ]
