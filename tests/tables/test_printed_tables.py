from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl.oracles.command._readers import Reader
from tests.paths import TESTS
from tests.printed_logs import ODD_MESSAGES, make_log, questions


def read(text, **rule):
    return Reader.of("y", rule).read(text)


@pytest.mark.parametrize(("is_untidy", "share_read"), [(False, 0.9), (True, 0.55)])
def test_in_generated_logs_the_reader_returns_what_is_meant_or_refuses(is_untidy, share_read):
    n_readable = n_read = 0
    for seed in range(100):
        text, tables = make_log(seed, is_untidy)
        for rule, meant in questions(tables):
            n_readable += meant is not None
            try:
                value = read(text, **rule).value
            except ValueError:
                continue
            assert np.ravel(value).tolist() == meant, (seed, rule)
            n_read += 1
    assert n_read > share_read * n_readable
    assert n_readable > 1200


@pytest.mark.parametrize("message", ODD_MESSAGES)
def test_a_message_in_any_words_never_cuts_a_table_short(message):
    layouts = product(["step  T", "step T", ""], ["{}", "\n{}\n"], [4, 3.5, 9])
    rules = {"column": "T"}, {"column": 2}, {"after": "RESULTS", "column": 2}
    for (header, form, step), rule in product(layouts, rules):
        text = f"RESULTS\n{header}\n1  10.0\n2  11.0\n3  12.0\n{form.format(message)}\n{step}  13.0"
        try:
            value = read(text, **rule).value
        except ValueError:
            continue
        assert value.tolist() == [10, 11, 12, 13], (text, rule)


@pytest.mark.parametrize(
    "message", ["step cut", "Schrittweite halbiert", "3 Warnungen", "3 von 10", "# 3  12.5"]
)
def test_a_message_between_even_steps_below_a_header_is_passed_over(message):
    text = f"step  T\n1  10.0\n2  11.0\n3  12.0\n{message}\n4  13.0"
    assert read(text, column="T").value.tolist() == [10, 11, 12, 13]


STAGES = "Heating\nt T\n0 1\n1 2\nCooling\nt T\n2 3\n3 4"
MATRIX = """HEADS
           1       2       3
           4       5
 ...........................
   1   49.52   49.34   49.17
       49.00   48.85
   2   49.51   49.33   49.16
       48.99   48.83
"""
STACKED = """ Results at the probes
  Probe      Max      Min    Heat flux   Sense    Phase
          stress   stress      (W/m^2)
      1     10.0     -1.0          5.5    LEFT     90.0
      2     20.0     -2.0          6.5             80.0
      3     30.0     -3.0          7.5   RIGHT     70.0
"""
TWO = "t p\n0 1\n1 2\nNext stage\nt p\n0 3\n1 4\n2 8\n"


@pytest.mark.parametrize(
    ("text", "rule", "value"),
    [
        (STACKED, {"column": "min stress"}, [-1, -2, -3]),
        (STACKED, {"column": "Heat flux"}, [5.5, 6.5, 7.5]),
        (STACKED, {"column": "Phase"}, [90, 80, 70]),
        (STACKED, {"after": "probes", "column": 6}, [90, 80, 70]),
        ("Time (s) Temp (K)\n0 300\n1 310", {"column": "Temp"}, [300, 310]),
        ("| n | E |\n|---|---|\n| 1 | 2.5 |\n| 2 | 3.5 |", {"column": "E"}, [2.5, 3.5]),
        ("n a b\n1 1.000E+00-2.000E+00\n2 3.000E+00 4.000E+00", {"column": "b"}, [-2, 4]),
        ("# t force\n0 (1 2 3)\n1 (4 5 6)", {"column": 3}, [2, 5]),
        ("n e\n1 5 <- best so far\n2 6\n3 7", {"column": "e"}, [5, 6, 7]),
        ("1 2 3\n2 5\n3 6 7", {"column": 2}, [2, 5, 6]),
        ("x T\n0 1\n\nx t\n0 2", {"column": "T"}, [1]),
        ("n res\n1 -\n2 0.5", {"column": "res", "row": -1}, 0.5),
        ("FORCES\nTime 0.5\n1 2 3\n2 4 6", {"after": "FORCES", "column": 3}, [3, 6]),
        ("FORCES\n1 2\n\nNote: FORCES are large\nx y\n1 9", {"after": "FORCES", "column": 2}, [2]),
        ("t v\n0. 1\n250.u 2\n1.K 3", {"column": "v"}, [1, 2, 3]),
        ("n q\n1 5\n\nq only: 0.5\nall told: 0.7", {"column": "q"}, [5]),
        ("t,p\n#N/A,1\n1,2\n#DIV/0!,3", {"column": "p"}, [1, 2, 3]),
        ("part    s\nweb   1.5\nrib   2.5\n\ncap   9.5", {"column": "s"}, [1.5, 2.5, 9.5]),
        ("part,s\nweb,1.5\n\nstiffener,9.5", {"column": "s"}, [1.5, 9.5]),
        ("t  T\n0.1  1\n0.2  2\n0.3  3\nstep cut\n0.35  4", {"column": "T"}, [1, 2, 3, 4]),
        ("t T\n0 1\n1 2\nTotal 3", {"column": "T"}, [1, 2]),
        ("a b\nc d\n1 2 3 4\n2 5 6 7", {"column": 3}, [3, 6]),
        ("1 2.5 3.5\n4.5\n2 5.5 6.5\n7.5", {"shape": [8]}, [1, 2.5, 3.5, 4.5, 2, 5.5, 6.5, 7.5]),
        ("p,s\nweb,1\nrib,2\nTotal,3", {"column": "s", "reduce": "max", "rows": [1, -2]}, 2),
        (STAGES, {"column": "T", "row": -1}, 4),
        (STAGES, {"column": "T", "occurrence": -2}, [1, 2]),
        (STAGES, {"after": "Heating", "column": "T", "occurrence": -1}, [1, 2]),
        (TWO, {"column": "p"}, [3, 4, 8]),
        (TWO, {"column": 2, "occurrence": 1}, [1, 2]),
        (TWO, {"column": "p", "occurrence": -2}, [1, 2]),
        (TWO, {"column": "p", "rows": [2, -1]}, [4, 8]),
        (TWO, {"column": "p", "rows": [-2, -1], "reduce": "mean"}, 6),
        (TWO, {"column": "p", "reduce": "min"}, 3),
        (TWO, {"column": "p", "x": "t", "reduce": "integral"}, 9.5),
        (TWO, {"column": "p", "x": "t", "rows": [2, 3], "reduce": "integral"}, 6),
        ("t p\n0 1\n1 -7", {"column": "p", "reduce": "max_abs"}, 7),
        ("a,b,c\n1,2,3\n4,5,6", {"shape": [2, 3]}, [[1, 2, 3], [4, 5, 6]]),
        ("MAP\n1.0 2.0 3.0\n4.0", {"after": "MAP", "shape": [2, 2]}, [[1, 2], [3, 4]]),
        ("x y T\n0 0 1\n0 1 2\n\n1 0 3\n1 1 4", {"column": "T", "shape": [2, 2]}, [[1, 2], [3, 4]]),
        ("E 1.5 1/s, kinetic=2.5eV (3.5)", {"after": "E", "number": 2}, 2.5),
        ("E ****** 2.5", {"after": "E", "number": 2}, 2.5),
        ("first, final =\n 1.5 2.5", {"after": "final =", "number": -1}, 2.5),
        ("c = 1\nc = 2\nc = 6", {"after": "c =", "occurrence": 1}, 1),
        ("c = 1\nc = 2\nc = 6", {"after": "c =", "rows": [-2, -1], "reduce": "mean"}, 4),
    ],
)
def test_a_layout(text, rule, value):
    reading = read(text, **rule)
    assert_array_equal(reading.value, value, strict=False)
    assert np.shape(reading.value) == np.shape(value)


@pytest.mark.parametrize(
    ("text", "rule", "message"),
    [
        (STACKED, {"column": "stress"}, "columns 2 and 3"),
        (STACKED.replace("6.5", "   "), {"column": 4}, "no number in column 4"),
        ("t p\n0 1\n\nt p\nThe solver stopped", {"column": "p"}, "no rows fit the header"),
        ("-- A --\n\n-- BB --\n1 2", {"after": "A", "column": 2}, "another table"),
        ("t p q\n0 1 2\n1 diverged here\n2 3 4", {"column": "p"}, "line 3"),
        ("t p q\n0 1 2\n1 1 2\n2 diverged here", {"column": "p"}, "last row cannot be read"),
        ("t p\n0 1\n* 1 2\n2 3", {"column": "p"}, "line 3"),
        ("T p\n5 1\n3 2\n4 3\nT p\n9 4", {"column": "p"}, "one table or two"),
        ("t p\n0 1,5\n1 2,5", {"column": "p"}, "no number"),
        ("E 1,5 2,5", {"after": "E", "number": 2}, "no plain number"),
        ("1,2,3\n4,5,6", {"shape": [3, 2]}, r"shape \[2, 3\]"),
        ("t T\n0 1\n#1 2\n2 3", {"column": "T"}, "ends at line 3"),
        ("t T\n#0 1.5\n1 2.5", {"column": 2}, "begins at or below line 2"),
        ("t T\n0 1\n1 2\nSumme 3", {"column": "T"}, "ends at line 4"),
        ("t T\n0 1\n1 2\n2 3\nreduziert\n1.5 4", {"column": "T", "row": -1}, "ends at line 5"),
        ("t a b c\n3 von 10 Zellen\n1 2.5 3.5 4.5", {"column": 3}, "begins"),
        ("part s\nleft web 10\nrib 2.5", {"column": 2}, "begins at or below line 2"),
        ("part s\nweb 1.5\nleft rib 2.5", {"column": "s"}, "ends at line 3"),
        ("part  s\nweb  1.5\nflange  2.5\n\nrib  9.5", {"column": "s"}, "ends at line 5"),
        ("1 2\n2 3\nEnde\n7 8 9", {"column": 2}, "several widths"),
        ("F\nx y\n1 2\n2 3\nF reduziert\n3 4", {"after": "F", "column": 2}, "one table or two"),
        ("t T\n1 2\n2 3\nT steigt\n3 4", {"column": "T", "row": -1}, "one table or two"),
        (STAGES, {"column": "T"}, "counts from the end"),
        (STAGES, {"column": "T", "occurrence": 1}, "counts from the end"),
        (STAGES, {"column": "T", "occurrence": 2, "row": -1}, "counts from the end"),
        (MATRIX, {"after": "HEADS", "column": 2}, "a header or a row"),
        (MATRIX, {"after": "HEADS", "column": 2, "row": 1}, "a header or a row"),
        ("M\n1 2 3\n\nX 0.5 0.6 0.7", {"after": "M", "column": 2}, "a header or a row"),
        ("part,s\nweb,1\nrib,2\nTotal,3", {"column": "s", "reduce": "max"}, "sum the others"),
        ("1 2.5\n3.5 4.5\n2 5.5\n6.5 7.5", {"column": 2}, "several lines"),
        ("  n    a\n  b\n  1  2.5", {"column": "b"}, "rest of the line above"),
        ("0.5 2.5\n3.125 4.5\n0.7 5.5\n6.125 7.5", {"column": 2}, "several lines"),
        ("n a b\n1 2 3\nNext\nn c d\ne b", {"column": "b"}, "no rows fit"),
        ("  n    a\n  later\n  n    b\n  1  2.5", {"column": "a"}, "no header"),
        ("A\nweb,1.5,LEFT\n3 von 10\nrib,2.5,LEFT", {"after": "A", "column": 3}, "line 2: web"),
        ("a b c\n---\nweb n/a LEFT\nrib 2.5 LEFT", {"column": 2}, "begins at or below line 3"),
        ("0 15 30\n1 0.5 0.6 0.7\n2 0.8 0.9 1.0", {"column": 2}, "a header or a row"),
        ("1 2.5 3.5\n4.5 5.5\n2 6.5 7.5\n8.5 9.5", {"column": 2}, "several lines"),
        ("n a\nb c\n1 2.5\n3.5 4.5\n2 5.5\n6.5 7.5", {"column": "c"}, "several lines"),
        ("n a b\nc d\n1 2.5 3.5\nLEFT 4.5\n2 5.5 6.5\nLEFT 7.5", {"column": 2}, "several lines"),
        ("  n    a\n  b    c\n  1  2.5  3.5  4.5", {"column": "c"}, "columns 2 and 4"),
        (TWO, {"column": "p", "rows": [-4, -1]}, "no row -4"),
        (TWO, {"column": "p", "occurrence": 3}, "no occurrence 3"),
    ],
)
def test_what_could_be_misread_is_refused(text, rule, message):
    with pytest.raises(ValueError, match=message):
        read(text, **rule)


def test_the_evidence_counts_the_tables_and_shows_the_ends_and_what_was_passed_over():
    assert read(TWO.replace("1 4", "Warning: slow\n1 4"), column="p").evidence == [
        "2 tables match, and the last one counts.",
        "3 of the 3 rows of column 'p':",
        "  line 6: 0 3",
        "  line 9: 2 8",
        "passed over line 7: Warning: slow",
    ]


@pytest.mark.parametrize(
    ("file", "rule", "size", "last"),
    [
        ("openfoam_force", {"column": "viscous_y", "rows": [1, 2]}, 2, 4.135371e-06),
        ("openfoam_probes", {"column": 5, "rows": [1, 2]}, 2, -0.114974),
        ("openfoam_p", {"after": "internalField", "shape": [20, 20]}, 400, 4.84854),
        ("mopac", {"after": "HEAT OF FORMATION", "number": 2}, 1, -236.61251),
        ("swmm", {"after": "Continuity Error (%)"}, 1, -0.062),
        ("swmm", {"after": "Node Depth Summary", "column": 4, "row": "Pond"}, 1, 1.37),
        ("swmm", {"after": "Conduit Surcharge", "column": "Hours Full Upstream"}, 1, 0.42),
        ("swmm", {"after": "Conduit Surcharge", "column": 5}, 1, 0.49),
        ("gromacs_energy", {"column": "Kinetic En.", "x": "Time", "at": [0.02]}, 1, 1623.270264),
        ("gromacs_log", {"column": "Temperature"}, 1, 306.19),
        ("gromacs_log", {"column": "Pres. DC", "occurrence": 1}, 1, -397.949),
        ("mopac", {"column": "CHARGE"}, 3, 0.322538),
        ("mopac", {"column": "s-Pop"}, 3, 0.67746),
        ("mopac", {"column": "TOTAL"}, 3, 2.19),
        ("mopac", {"after": "FINAL POINT", "column": "GRADIENT"}, 3, 3.791712),
        ("mopac", {"after": "EIGENVALUES", "shape": [6]}, 6, 5.99651),
        ("mopac", {"after": "ELECTRON POPULATIONS", "column": 3}, 3, 0.67746),
    ],
)
def test_what_other_solvers_printed(file, rule, size, last):
    reading = read((TESTS / "printed" / f"{file}.txt").read_text("utf-8"), **rule)
    assert (np.size(reading.value), np.ravel(reading.value)[-1]) == (size, last)


def test_the_next_title_is_no_header_though_it_has_a_word_a_column():
    with pytest.raises(ValueError, match="another table seems to begin"):
        read("forces\n\nheat flux\n\n1      62.34\n", after="forces", column=2)


def test_a_row_with_a_stand_in_and_no_remark_is_not_dropped_below_a_message():
    header = "Step   Lift   Drag   Side\n"
    text = f"Forces\n{header}1.0    3.25   7.5    LEFT\n2.0    6.45   3.0    LEFT\n"
    text += f"Remeshing\n{header}3.0    8.05   n/a\n"
    try:
        values = read(text, after="Forces", column="Lift").value.tolist()
    except ValueError as error:
        assert "line 5" in str(error)
    else:
        assert values == [3.25, 6.45, 8.05]
