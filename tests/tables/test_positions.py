from datetime import UTC, date, datetime, time, timedelta

import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl.oracles.command._readers import Reader
from sklearn_cas4dl.tables.text import find_columns, plain_unit, read_positions

START = datetime(2020, 6, 12, 0, 30, tzinfo=UTC)
MOMENTS = [START + timedelta(hours=hours) for hours in (0, 11.5, 12.25, 30)]
DATED = """ Date        Time        Flow
 06/01/2020 23:00:00    1.0
 06/01/2020 23:30:00    2.0
 06/02/2020 00:30:00    6.0
"""


def read(text, **rule):
    return Reader.of("y", rule).read(text).value


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S,000",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%y %H:%M",
        "%d%b%Y %H:%M",
        "%B %d, %Y %H:%M",
    ],
)
def test_a_date_counts_seconds_from_1970_in_any_spelling(spelling):
    positions = read_positions([moment.strftime(spelling) for moment in MOMENTS])
    assert positions.values.tolist() == [moment.timestamp() for moment in MOMENTS]
    assert positions.spelled[-1] == "2020-06-13T06:30:00"


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (
            ["0:30", "12:15 AM", "1:00:01.5 pm", "36:00", time(2)],
            [1800, 900, 46801.5, 129600, 7200],
        ),
        (["1970-01-01 02:00+02:00", "1970-01-01T00:00-0130", "1970-01-01 0:01Z"], [0, 5400, 60]),
        ([date(1970, 1, 3), "1970-01-01 24:00"], [172800, 86400]),
        ([1, 2.5, "1D3"], [1, 2.5, 1000]),
    ],
)
def test_positions_are_read_back_from_their_stored_spelling(cells, values):
    positions = read_positions(cells)
    stored = read_positions(positions.spelled)
    assert positions.values.tolist() == stored.values.tolist() == values
    assert positions.kind == stored.kind


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["06/01/2020", "06/02/2020"], "which part of '06/01/2020' is the day"),
        (["13/06/20"], "which part"),
        (["13/06/2020", "06/14/2020"], "'06/14/2020' is no date"),
        (["2021-02-29"], "no date"),
        (["0:30", "45"], "mix clock times with numbers"),
        (["2020-06-01 10:00", "2020-06-01 11:00Z"], "time zone"),
        (["13:00 PM"], "no time of day"),
        (["2020-06-01 25:00"], "no time of day"),
        (["12:30.5"], "no number, clock time"),
    ],
)
def test_a_doubtful_position_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read_positions(cells)


@pytest.mark.parametrize("steps", [[0, 1, 2], [0, 0.003, 0.4, 0.41, 1.9999999]])
def test_a_curve_is_read_at_uneven_positions_whatever_the_steps(steps):
    text = "t v\n" + "\n".join(f"{t} {3 * t + 1}" for t in steps)
    assert_allclose(read(text, column="v", x="t", at=[2, 0.1, 0.5, 0.5]), [7, 1.3, 2.5, 2.5])
    assert read(text, column="v", x="t", at=[0]).tolist() == [1]


@pytest.mark.parametrize(
    ("text", "rule", "values"),
    [
        (DATED, {"x": "Time", "at": ["23:15", "24:00"], "day_first": False}, [1.5, 4]),
        (DATED, {"x": "Date", "at": [date(2020, 6, 2)], "day_first": False}, [4]),
        (DATED, {"x": 2, "grid": [time(23), "24:30", 4], "day_first": False}, [1, 2, 4, 6]),
        (DATED, {"x": "Time", "reduce": "integral", "day_first": False}, 1800 * 1.5 + 3600 * 4),
        (DATED.replace("06/02/2020 00", "06/01/2020 23"), {"x": "Time", "at": ["23:15"]}, [1.5]),
        ("t,Flow\n2020-06-01 10:00,1\n2020-06-01 12:00,5", {"x": "t", "at": ["10:30"]}, [2]),
        ("t Flow\n2020-06-01T10:00 1\n2020-06-01T12:00 5", {"x": "t", "at": ["10:30"]}, [2]),
        ("t half Flow\n11:00 AM 1.0\n1:00 PM 5.0", {"x": "t", "at": ["12:30"]}, [4]),
    ],
)
def test_clock_times_and_dates_serve_as_x(text, rule, values):
    assert_allclose(read(text, column="Flow", **rule), values)


@pytest.mark.parametrize(
    ("text", "rule", "message"),
    [
        ("t Flow\n0 1\n2 5", {"at": [1, 2.001]}, "runs from 0 to 2, short of 2.001"),
        ("t Flow\n1e-7 1\n2 5", {"at": [1e-8]}, "short of 1e-08"),
        ("t,Flow\n2020-06-01,1\n2020-06-02,5", {"at": ["2020-06-02 0:01"]}, "short of 2020"),
        ("t Flow\n0:00 1\n2:00 5", {"at": [1]}, 'holds clock times.*such as "14:30"'),
        ("t Flow\n0 1\n9000 5", {"at": ["1:00"]}, "holds numbers"),
        ("t Flow\n23:00 1\n1:00 5", {"at": ["23:30"]}, "does not increase"),
        (DATED, {"at": ["23:15"]}, "day_first"),
        ("", {"at": []}, "at must list"),
        ("", {"at": [True]}, "in at, 'True'"),
        ("", {"at": [float("nan")]}, "NaN"),
        ("", {"at": [1], "grid": [0, 1, 2]}, "one of at and grid"),
        ("", {"at": [2, 1], "reduce": "integral"}, "must increase"),
    ],
)
def test_a_curve_is_never_extrapolated_or_read_on_another_clock(text, rule, message):
    with pytest.raises(ValueError, match=message):
        read(text, column="Flow", x=1, **rule)


def test_a_unit_has_one_form_for_its_spellings_and_another_for_each_other_unit():
    units = [
        ["m2", "m²", "m^2", "m**2", "m^{2}"],
        ["m3/s", "m³ / s"],
        ["kg m-3", "kg·m⁻³", "kg*m^-3", "kg m^(-3)"],
        ["um", "\u00b5m", "\u03bcm"],
        ["°C", "ºC", "℃"],
        ["10^3 m", "10³ m"],
        ["103 m"],
        ["mW"],
        ["MW"],
        ["m s", "m·s"],
        ["ms", "msec", "milliseconds"],
        ["s", "sec", "secs", "Seconds"],
        ["S"],
        ["min", "mins", "minutes"],
        ["h", "hr", "hrs", "HOURS"],
        ["H"],
        ["d", "day", "days"],
        ["y", "yr", "years"],
        ["m3/d", "m³/day"],
    ]
    forms = [set(map(plain_unit, spellings)) for spellings in units]
    assert all(len(form) == 1 for form in forms)
    assert len(set.union(*forms)) == len(units)


def test_a_column_is_found_by_any_spelling_of_its_unit_but_not_of_its_name():
    assert find_columns(["time (days)", "v(s)"], "time (d)") == [0]
    assert find_columns(["time (days)", "v(s)"], "v(sec)") == []
