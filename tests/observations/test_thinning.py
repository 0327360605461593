import numpy as np
import pytest
from support import analyze, load, run, toy

from dacoupler.errors import InputError
from dacoupler.observations.table import Status

X = np.arange(21.0)
MEMBERS = [{"x": ("x", X), "h": ("x", level + slope * X)} for level, slope in [(0, 0), (1, 0.1), (2, -0.1), (0, 0.2)]]
ROWS = [{"time": 1, "x": x, "value": 1 + x / 7, "error": 1 + x % 2} for x in (1, 2, 3, 4, 11, 12, 14, 19)]


def analyzed(rows=ROWS, **source):
    result = analyze(MEMBERS, {"state": ["h"]}, rows, source=source, scheme="etkf")
    table = load("out/observations.nc")
    return result, table.where(table.status == Status.ASSIMILATED, drop=True)


@pytest.mark.parametrize("order", [1, -1])
def test_each_box_keeps_the_reading_nearest_to_its_middle_and_all_are_scored(order):
    result, used = analyzed(ROWS[::order], thin=5)
    assert sorted(used.x) == [3, 12, 19]
    assert result["scores"]["pooled"][0]["count"] == len(ROWS)


def test_an_average_weighs_by_the_errors_and_has_the_error_of_a_mean():
    used = analyzed([*ROWS, ROWS[0]], thin={"length": 5, "average": True})[1].sortby("x")
    # The weights in the first box are 1/4, 1, 1/4 and 1.
    assert used.x.values == pytest.approx([2.8, (11 / 4 + 26) / 2.25, 19])
    assert used.value.values == pytest.approx(1 + used.x.values / 7)
    assert used.error.values == pytest.approx([2.5**-0.5, 2.25**-0.5, 2])


def test_readings_at_one_place_are_averaged_without_a_change_in_the_analysis():
    rows = [{"time": 1, "x": 3, "value": value, "error": error} for value, error in [(1, 1), (2, 0.5), (4, 2)]]
    analyzed(rows)
    whole = load("out/analysis.nc").h.values
    assert analyzed(rows, thin={"average": True})[1].sizes["obs"] == 1
    assert load("out/analysis.nc").h.values == pytest.approx(whole)


@pytest.mark.parametrize("average", [False, True])
def test_land_in_the_middle_of_a_box_loses_no_reading(average):
    island = [
        {"x": ("x", X), "h": ("x", np.where(abs(X - 5) < 2, -9.0, level), {"_FillValue": -9.0})} for level in range(3)
    ]
    rows = [{"time": 1, "x": x, "value": 5} for x in (1, 2, 5, 8, 9)]
    result = analyze(island, {"state": ["h"]}, rows, source={"thin": {"length": 10, "average": average}})
    assert result["observations"] == {"assimilated": 1, "on_land": 1, "replaced": 3}


def test_a_gross_error_is_rejected_before_it_can_spoil_a_mean():
    rows = [{"time": 1, "x": 1 + number / 10, "value": value} for number, value in enumerate([1, 1.1, 30, 0.9, 1])]
    result, used = analyzed(rows, thin={"length": 5, "average": True}, reject=4)
    assert (used.value.item(), result["observations"]["rejected"]) == (pytest.approx(1), 1)


def test_a_box_cannot_reach_across_windows():
    with pytest.raises(InputError, match="must divide"):
        run(toy(), "observations[0].thin.every=4")


def test_errors_in_proportion_to_the_readings_do_not_bias_their_mean():
    rows = [{"time": 1, "x": x, "value": value} for x, value in [(1, 0.5), (2, 1.5)]]
    used = analyzed(rows, thin={"length": 5, "average": True}, error={"fraction": 0.2})[1]
    assert (used.value.item(), used.error.item()) == pytest.approx((1, np.hypot(0.1, 0.3) / 2))


@pytest.mark.parametrize("change", ["observations[0].bias.std=1", "twin={}"])
def test_what_a_mean_cannot_honour_is_refused(change):
    with pytest.raises(InputError, match=r"thin\.average"):
        run(toy(), "observations[0].thin={length: 4, average: true}", change)
