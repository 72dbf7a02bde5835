"""The CSV that ``cas4dl predict`` reads."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sklearn_cas4dl.cli._console import csv_line
from sklearn_cas4dl.cli._csv import Sheet
from sklearn_cas4dl.cli._inputs import Input

INPUTS = [Input.of("load", [1, 5]), Input.of("R1", [1, 1e5]), Input.of("métal", ["fer", "or fin"])]
CLEAN = "load,R1,métal\n1.5,2000,fer\n2.125,12500.5,or fin\n"
POINTS = [[1.5, 2000, 0], [2.125, 12500.5, 1]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("points") / "points.csv"

    def read(text, encoding="utf-8", inputs=INPUTS, decimal=None, units=None):
        """Return the points, a word as its position among the levels."""
        path.write_bytes(text.encode(encoding))
        values = Sheet(str(path), inputs, units=units).read(decimal).values
        for each in inputs:
            if each.words:
                values[each.name] = [each.words.index(word) for word in values[each.name]]
        return np.column_stack(list(values.values()))

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings(read, encoding, newline):
    assert_array_equal(read(CLEAN.replace("\n", newline), encoding), POINTS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        "sep=;\nload;R1;métal\n1,5;2.000;fer\n2,125;12\u00a0500,5;or fin",
        'load,R1,métal\n1.5,"2,000",fer\n2.125,"12,500.5",or fin',
        'load,R1,métal\n"1,5",2000,fer\n"2,125","12500,5",or fin',
        'id, MÉTAL ,r1,note,Load\n#1,FER,2E3,"a,\nb",1.5\n#2, Or fin ,12500.5,,2.125,,',
        "Points for load, R1\n\n" + CLEAN.replace("fer\n", "fer\n,,\n\n# checked\n") + ",,\n",
        "# " + CLEAN.replace("fer\n", "fer\nload,R1,métal\n"),
    ],
)
def test_layouts(read, text):
    assert_array_equal(read(text), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load;R1;métal\n2;2.000;fer", "line 2, R1: '2.000' is ambiguous"),
        ('load,R1,métal\n2,"2,000",fer', "'2,000' is ambiguous"),
        ("load,R1,métal\n1,5,2000,fer", "line 2: it has 4 cells"),
        ("load,R1,métal\n1.5,,fer", "line 2, R1: it is empty"),
        ("load,R1,métal\n#N/A,2,fer", "no plain number"),
        ("load,R1,métal\n50%,2,fer", "no plain number"),
        ("load,R1,métal\n1.5,2,fer\n-infinity,2,fer", "line 3, load"),
        ("load,R1,métal\n2,2,tin", "'tin' is not one of the levels"),
        ("load,LOAD,R1,métal\n1,2,3,fer", "ambiguous which column is 'load'"),
        ("load (kN),R1,métal\n1,2,fer", "no column 'load'"),
        ('load,R1,métal,note\n1,2,fer,"open\n3,4,fer,x', "line 2: a quote is not closed"),
        ("1,2,fer", "needs a header"),
        ("", "needs a header"),
    ],
)
def test_what_is_unclear_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize("names", [["a"], ["a", "b"], ["a", "b", "measured"], ["id", "b", "a"]])
def test_what_savetxt_writes(read, names, delimiter):
    table, file = np.arange(2.0 * len(names)).reshape(2, -1) + 0.25, io.StringIO()
    header = f"a sweep of a and b\n{delimiter.join(names)}"
    np.savetxt(file, table, delimiter=delimiter, header=header)
    inputs = [Input.of(name, [0, 9]) for name in "ab" if name in names]
    expected = table[:, [names.index(each.name) for each in inputs]]
    assert_array_equal(read(file.getvalue(), inputs=inputs), expected)


def test_a_hash_is_a_column_only_where_the_rows_show_it(read):
    for text in "#\tload\tR1\n7\t1\t2", "#\tload\tR1\tnote\n1\t2\t3":
        assert_array_equal(read(text, inputs=INPUTS[:2]), [[1, 2]])
    with pytest.raises(ValueError, match="line 2: it has 3 cells"):
        read("# load R1\n1 2 3", inputs=INPUTS[:2])


@pytest.mark.parametrize(
    ("text", "given", "meant"),
    [
        ('F,n\n"1,200",1\n950,2', [500, 5000], [1200, 950]),
        ("F\tn\n1,200\t1", [500, 5000], [1200]),
        ("F;n\n1.200;1", [500, 5000], [1200]),
        ("F;n\n1.200;1", [1, 5], [1.2]),
        ("F\n1,200", [1, 5], [1.2]),
        ('F,n\n"1,200",1', {"low": 1, "high": 5000, "integer": True}, [1200]),
        ('F,n\n"1,200",1\n"1,200,000",2', [1, 1e7], [1200, 1200000]),
        ("F,n\n1.200,1", [500, 5000], None),  # as likely in kN as it is German
        ("F;n\n1,200;1", [500, 5000], None),
        ('F,n\n"1,200",1\n"600,000",1', [500, 5000], None),
    ],
)
def test_the_range_can_show_what_a_mark_means(read, text, given, meant):
    inputs = [Input.of("F", given)]
    if meant is None:
        with pytest.raises(ValueError, match="is ambiguous"):
            read(text, inputs=inputs)
    else:
        assert read(text, inputs=inputs)[:, 0].tolist() == meant


def test_a_unit_is_taken_only_if_it_is_the_studys(read):
    units = {"load": "kN"}
    for header in "Load (kN),R1", "load[kN],R1", "load,R1\nkN,":
        assert_array_equal(read(f"{header}\n2,3", inputs=INPUTS[:2], units=units), [[2, 3]])
    for header in "load (N),R1", "load (KN),R1", "load,R1\nN,":
        with pytest.raises(ValueError, match=r"no column 'load' in kN|line 2, load"):
            read(f"{header}\n2,3", inputs=INPUTS[:2], units=units)


def test_ways_to_write_a_negative(read):
    assert_array_equal(read("load\n(0.25)\n0.25-\n\u22122.5D-1", inputs=INPUTS[:1]), [[-0.25]] * 3)


def test_the_user_can_name_the_decimal_mark(read):
    text = "load;R1;métal\n2;2.000;fer"
    assert [read(text, decimal=mark)[0, 1] for mark in ".,"] == [2, 2000]


def test_one_column_and_names_that_differ_in_case(read):
    assert_array_equal(read("The load\nload\n1,5\n2\n", inputs=INPUTS[:1]), [[1.5], [2]])
    pair = [Input.of("r", [0, 9]), Input.of("R", [0, 9])]
    assert_array_equal(read("R,r\n1,2", inputs=pair), [[2, 1]])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=4),
    st.sampled_from([",.", ";,", "\t,", "\t.", ";."]),
    st.sampled_from(["", ".3f", ",.3f", ",.0f", ".2e"]),
)
def test_numbers_are_read_right_or_called_ambiguous(read, values, marks, spec):
    (separator, decimal), written = marks, [format(value, spec) for value in values]
    local = str.maketrans(".,", ",." if decimal == "," else ".,")
    file = io.StringIO()
    rows = [["a", "n"], *([text.translate(local), 1] for text in written)]
    csv.writer(file, delimiter=separator).writerows(rows)
    meant = [float(text.replace(",", "")) for text in written]
    inputs = [Input.of("a", [min(meant) - 1, max(meant) + 1])]
    assert read(file.getvalue(), inputs=inputs, decimal=decimal)[:, 0].tolist() == meant
    try:
        assert read(file.getvalue(), inputs=inputs)[:, 0].tolist() == meant
    except ValueError as error:
        assert "ambiguous" in str(error)


def test_text_that_we_write_is_no_formula_and_reads_back(read):
    levels = ["=1+1", '<b>"a",\nb', "@x", "-x"]
    text = "".join(csv_line([cell]) for cell in ["=name", *levels])
    assert [row[0][0] for row in csv.reader(io.StringIO(text))] == list("''<''")
    assert read(text, inputs=[Input.of("=name", levels)]).ravel().tolist() == [0, 1, 2, 3]
