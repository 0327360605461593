from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dacoupler.clock import Clock, Duration, Moment, regular_times, time_scale, window_numbers
from dacoupler.dates import BadValueError, parse_dates
from dacoupler.errors import InputError

NOON = datetime(2020, 4, 13, 12, tzinfo=UTC).timestamp()


def test_edges_do_not_drift_over_ten_thousand_steps():
    edges = regular_times(0, 1000, Fraction("0.1"))
    assert edges.tolist() == [float(f"{step // 10}.{step % 10}") for step in range(1, 10_001)]


def test_times_summed_in_floats_still_fall_on_their_edges():
    edges = np.append(0, regular_times(0, 1000, Fraction("0.1")))
    assert window_numbers(np.arange(1, 10_001) * 0.1, edges).tolist() == list(range(1, 10_001))
    assert window_numbers(np.cumsum(np.full(10_000, 0.1)), edges).tolist() == list(range(1, 10_001))


def test_a_second_to_either_side_of_an_edge_is_another_window():
    edges = NOON + 600 * np.arange(3)
    assert window_numbers(NOON + np.array([0, 1, 599, 600, 601, 1200, 1201]), edges).tolist() == [0, 1, 1, 1, 2, 2, 3]


@given(
    st.integers(-(10**6), 10**6),
    st.integers(1, 5000),
    st.integers(1, 300),
    st.lists(st.integers(-50, 10**6), min_size=1),
)
def test_each_observation_is_in_the_one_window_that_integer_arithmetic_names(start, step, count, offsets):
    edges = np.append(start / 1000, regular_times(start / 1000, (start + count * step) / 1000, Fraction(step, 1000)))
    offsets += [step, count * step]
    expected = [min(max(-(-offset // step), 0), count + 1) for offset in offsets]
    assert window_numbers((start + np.array(offsets)) / 1000, edges).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "2020-04-13T12:00Z",
        "2020-04-13 12:00:00",
        "2020-4-13 14:00 +02:00",
        "2020-04-13T06:30:00.000-0530",
        "2020/04/13;12:00:00:000",
        "2020-04-13_12:00:00",
        "202004131200",
        "20200413T120000Z",
        "13/04/2020 12:00",
        "4/13/2020 12:00 PM",
        "13.04.2020 12.00",
        "13-Apr-2020 12:00",
        "Mon, 13 Apr 2020 12:00:00 GMT",
        "April 13, 2020 1:00 pm UTC+1",
    ],
)
def test_the_usual_spellings_name_the_same_instant(text):
    assert Clock("standard").time(Moment.parse(text) if not text.isdigit() else Moment(text)) == NOON


@pytest.mark.parametrize("text", ["2020-13-01", "2020-04-13 25:00", "13/04/20", "tomorrow", "2020-04-13 12:00 CET"])
def test_impossible_and_unclear_dates_are_refused(text):
    with pytest.raises(BadValueError):
        parse_dates([text])


def test_calendars_have_their_own_days():
    def days(calendar):
        clock = Clock(calendar)
        return (clock.time(Moment("2000-03-01")) - clock.time(Moment("2000-02-01"))) / 86400

    assert [days(name) for name in ("standard", "noleap", "360_day")] == [29, 28, 30]
    with pytest.raises(InputError, match="noleap calendar has no 2000-02-29"):
        Clock("noleap").time(Moment("2000-02-29"))


@pytest.mark.parametrize(
    ("units", "calendar", "origin"),
    [
        ("seconds since 2006-12-25 00:00:00 +00:00", "standard", datetime(2006, 12, 25, tzinfo=UTC)),
        ("hours since 2000-1-1 6:0:0", "gregorian", datetime(2000, 1, 1, 6, tzinfo=UTC)),
        ("days since 1-01-01", "proleptic_gregorian", datetime(1, 1, 1, tzinfo=UTC)),
    ],
)
def test_cf_units_give_their_origin(units, calendar, origin):
    assert time_scale(units, calendar)[0] == origin.timestamp()


def test_durations_are_exact_and_positive():
    assert [Duration.parse(each).amount for each in ("10min", "1h 30min", "0.5 days", 0.1)] == [
        600,
        5400,
        43200,
        Fraction(1, 10),
    ]
    for bad in ("0s", -1, "10m", "soon"):
        with pytest.raises(ValueError, match="positive duration"):
            Duration.parse(bad)
