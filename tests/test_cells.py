from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache._cells import AmbiguousError, Dates, Numbers

NOON = datetime(2025, 3, 14, 12, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("text", "sample", "separator", "value"),
    [
        ("1,5", [], ";", 1.5),
        ("0,125", [], ";", 0.125),
        ("1234,567", [], ";", 1234.567),
        ("1.234,5", [], ";", 1234.5),
        ("1,234.5", [], ",", 1234.5),
        ("1,234,567", [], ",", 1234567),
        ("1\u00a0234,5", [], ";", 1234.5),
        ("1'234.5", [], ";", 1234.5),
        ("1,5E+3", [], ";", 1500),
        ("1.234", [], ",", 1.234),
        ("1.234", ["2,5"], ";", 1234),
        ("1.234", ["2.5"], ";", 1.234),
        ("1,234", ["2,5 ms"], ";", 1.234),
        ("1,234", ["2.5"], ",", 1234),
    ],
)
def test_a_number_is_read_by_the_habit_of_its_file(text, sample, separator, value):
    assert Numbers(sample, separator)(text) == value


@pytest.mark.parametrize(
    ("text", "sample", "separator"),
    [("1,234", [], ","), ("1,234", ["7"], ";"), ("1.234", [], ";"), ("1.234", ["2.5", "2,5"], ",")],
)
def test_a_number_with_two_readings_needs_the_mark(text, sample, separator):
    with pytest.raises(AmbiguousError, match="--decimal"):
        Numbers(sample, separator)(text)
    assert {Numbers(sample, separator, mark)(text) for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "1_000", "1,2,3", "1 2", "-", "."])
def test_these_are_not_numbers(text):
    with pytest.raises(ValueError, match=r"not a number|too large"):
        Numbers([], ",")(text)


@given(
    st.lists(st.text("0123456789.,-e_ naif", max_size=6).map(str.strip), min_size=1, max_size=3),
    st.sampled_from(",;"),
    st.sampled_from([None, ".", ","]),
)
def test_a_whole_column_never_reads_differently_from_its_cells(cells, separator, mark):
    numbers = Numbers(cells, separator, mark)
    try:
        values = numbers.column(cells)
    except ValueError:
        return
    assert values == [numbers(cell) for cell in cells]


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-14T12:00:00Z",
        "2025-03-14 12:00",
        "2025-03-14 13:00:00,000+01:00",
        "2025-03-14 12:00:00 UTC",
        "2025/3/14 12:00:00",
        "14.03.2025 12:00",
        "14 Mar 2025 12:00:00",
        "14/03/2025 12:00:00",
        "3/14/25 12:00 PM",
        "14/Mar/2025:06:30:00 -0530",
    ],
)
def test_spellings_of_one_moment(text):
    assert Dates()(text) == NOON


def test_the_order_of_day_and_month_comes_from_the_other_dates():
    assert Dates(["14/03/2025"])("04/03/2025 12:00") == NOON - 10 * 86400
    assert Dates(["03/14/2025"])("03/04/2025 12:00") == NOON - 10 * 86400
    with pytest.raises(AmbiguousError, match="day or the month"):
        Dates(["05/03/2025"])("04/03/2025")


@given(st.datetimes(datetime(1980, 1, 1), datetime(2100, 1, 1)), st.integers(-720, 720))
def test_iso_and_log_stamps_round_trip(moment, offset_minutes):
    moment = moment.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=offset_minutes)))
    for text in (moment.isoformat(), moment.strftime("%d/%b/%Y:%H:%M:%S %z")):
        assert Dates()(text) == moment.timestamp()
