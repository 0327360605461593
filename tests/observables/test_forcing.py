"""Each member's copy of its forcing."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from support import load, setting_for, write_netcdf

from dacoupler.clock import Clock
from dacoupler.covariance.streams import Streams
from dacoupler.errors import InputError
from dacoupler.forcing.preparing import cautions, read_forcing, with_noise
from dacoupler.forcing.spec import ForcingError, ForcingSpec
from dacoupler.forcing.supply import NOISE_FILE, Perturbation
from dacoupler.forcing.table import ForcingTable

TABLE = b"# \xb0C\r\ntime,rain,note\r\n" + b"".join(b"%d,%g,a b\r\n" % (hour, hour % 3) for hour in range(200))


def forcing(error, **spec):
    specs = {"met": ForcingSpec.model_validate({"file": "weather", **spec})}
    found = read_forcing(specs, {}, Clock(), "covering", has_noise=True)
    layout = setting_for({"h": ("", 0.0)}).layout
    found = with_noise(found, {"rain": ForcingError(**error)}, {}, layout)[0]
    found.write_noise(Path(NOISE_FILE))
    return found


def supplied(found, span, member=0):
    """The member goes on from the noise that the last call has left."""
    Path("met").unlink(missing_ok=True)
    found.supply(Path(), span, Perturbation(found.noises, Path(NOISE_FILE), Streams((member,)), Path("kept")))
    return Path("met")


def rain_in(path):
    return dict(np.loadtxt(path, delimiter=",", skiprows=2, usecols=(0, 1), encoding="latin-1").tolist())


def test_noise_has_its_size_and_timescale_and_does_not_depend_on_the_windows():
    Path("weather").write_text("#\ntime,rain\n" + "".join(f"{hour},1\n" for hour in range(4001)))
    error, series = {"std": 0.4, "log": True, "timescale": 5}, []
    for edges in ([0, 4000], [0, 7, 7.5, 1000.2, 4000]):
        found, values = forcing(error, cut=True), {}
        for span in pairwise(edges):
            window = rain_in(supplied(found, span))
            assert all(values.get(time, value) == value for time, value in window.items())
            values |= window
        series.append(np.log(list(values.values())))
    np.testing.assert_array_equal(*series)
    assert series[0].std() == pytest.approx(0.4, rel=0.1)
    assert np.corrcoef(series[0][5:], series[0][:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)


@pytest.mark.parametrize(("cut", "hours"), [("covering", [4, 5, 6, 7]), ("ending", [5, 6, 7]), ("starting", [4, 5, 6])])
def test_a_cut_keeps_the_header_and_the_windows_rows(cut, hours):
    Path("weather").write_bytes(TABLE)
    lines = TABLE.splitlines(keepends=True)
    expected = b"".join([*lines[:2], *(lines[2 + hour] for hour in hours)])
    assert supplied(forcing({"std": 0}, cut=cut), (4, 7)).read_bytes() == expected


def test_a_whole_table_is_mended_in_the_windows_rows_alone():
    Path("weather").write_bytes(TABLE)
    found = forcing({"std": 1, "timescale": 3, "min": 0})
    supplied(found, (0, 10))
    with Path("kept/met").open("r+b") as file:  # A mark, which a rewrite of the rest would lose.
        file.seek(-3, 2)
        file.write(b"X")
    stat = Path("kept/met").stat()
    Path("kept/met.patch").write_text(Path("kept/met.patch").read_text().rpartition(" ")[0] + f" {stat.st_mtime_ns}}}")
    lines, original = supplied(found, (10, 20)).read_bytes().splitlines(), TABLE.splitlines()
    assert lines[:12] + lines[23:] == [*original[:12], *original[23:-1], original[-1][:-1] + b"X"]
    assert [each.split(b",")[::2] for each in lines[12:23]] == [each.split(b",")[::2] for each in original[12:23]]
    rain = [rain_in("met")[hour] for hour in range(10, 21)]
    assert min(rain) >= 0
    assert sum(each != hour % 3 for hour, each in enumerate(rain, 10)) > 5
    lines = supplied(found, (20, 23)).read_bytes().splitlines()
    assert lines[:22] + lines[26:] == original[:22] + original[26:]


def test_fixed_columns_stay_where_they_are():
    rows = [f"{hour:4}{hour % 3:9.2f}{-5:7.1f}\n" for hour in range(30)]
    Path("weather").write_text("".join(rows))
    lines = (
        supplied(forcing({"std": 1, "timescale": 3}, columns={"time": 1, "rain": 2}), (3, 9))
        .read_text()
        .splitlines(True)
    )
    assert [(each[:5], each[13:]) for each in lines] == [(each[:5], each[13:]) for each in rows]
    assert [hour for hour in range(30) if float(lines[hour][4:13]) != hour % 3] == list(range(4, 10))


@pytest.mark.parametrize("cut", [False, True])
def test_a_netcdf_field_gets_noise_that_is_correlated_in_space(cut):
    rain = np.ones((400, 60), "f4")
    rain[:, 0] = -9
    variables = {"time": ("time", np.arange(400.0)), "x": ("x", np.arange(60.0)), "wind": ("time x", rain)}
    write_netcdf("weather", variables | {"rain": ("time x", rain, {"_FillValue": -9, "units": "mm"})}, title="kept")
    found = forcing({"std": 2, "timescale": 0.01, "length": 4}, cut=cut)
    supplied(found, (0, 20))
    own = load(supplied(found, (20, 380)))
    noise = own.rain.sel(time=slice(20, 380)).values[:, 1:] - 1
    assert (own.title, own.rain.units, len(own.time)) == ("kept", "mm", 361 if cut else 400)
    assert own.rain[:, 0].isnull().all()
    assert (own.wind[:, 1:] == 1).all()
    assert (own.rain.drop_sel(time=range(20, 381))[:, 1:] == 1).all()
    assert noise.std() == pytest.approx(2, rel=0.05)
    assert np.corrcoef(noise[:, 4:].ravel(), noise[:, :-4].ravel())[0, 1] == pytest.approx(np.exp(-0.5), abs=0.05)


def test_a_decimal_comma_and_a_gap_stay_and_a_cell_that_cannot_get_noise_is_refused():
    Path("weather").write_text("time;rain\n0;1,5\n1;n/a\n2;-999\n3;0\n4;1.234,5\n")
    found = forcing({"std": 1, "timescale": 1, "min": 7, "max": 7.5}, cut=True)
    cells = [line.split(";")[1] for line in supplied(found, (0, 3)).read_text().splitlines()[1:]]
    assert [cell[:4] for cell in cells] == ["7,00", "n/a", "-999", "7,00"]
    with pytest.raises(InputError, match="weather:6"):
        supplied(found, (3, 4))


def test_packing_that_would_clip_the_noise_is_warned_of():
    rain = ("time", np.array([-32000, 32000], "i2"), {"scale_factor": 1 / 32767, "add_offset": 3.0})
    write_netcdf("weather", {"time": ("time", [0.0, 1]), "rain": rain})
    assert "can hold rain only from 2 to 4" in next(cautions(forcing({"std": 1}), (0, 1)))


def test_a_length_on_a_single_series_is_warned_of():
    Path("weather").write_bytes(TABLE)
    assert "lies on no grid" in next(cautions(forcing({"std": 1, "length": "5km"}), (0, 1)))


def test_a_table_without_a_header_has_its_date_in_four_columns_and_a_column_by_its_number():
    Path("weather").write_text("1970 1 1 0.5 1\n1970 1 1 1.0 2\n1970 1 1 24 3\n")
    table = ForcingTable.read(
        Path("weather"), ForcingSpec(file="weather", columns={"time": [1, 2, 3, 4]}), Clock("standard")
    )
    assert (table.times.tolist(), table.holds("5"), table.holds("6")) == ([1800, 3600, 86400], True, False)


def test_a_column_that_fills_its_field_stays_among_its_padded_neighbours():
    rows = [f"{hour:3}{hour % 3 + 2.5:4.1f}{1013.2:8.1f}\n" for hour in range(30)]
    Path("weather").write_text("".join(rows))
    lines = supplied(forcing({"std": 0.5, "timescale": 3}, columns={"time": 1, "rain": 2}), (3, 9)).read_text()
    assert lines != "".join(rows)
    assert [each[7:] for each in lines.splitlines(True)] == [each[7:] for each in rows]


def test_columns_that_line_up_with_single_blanks_stay_and_whole_numbers_stay_whole():
    rows = [f"{hour} 12.50 280.5 350\n" for hour in range(10, 40)]
    Path("weather").write_text("".join(rows))
    found = forcing({"std": 1, "timescale": 3}, columns={"time": 1, "rain": [2, 4]})
    lines = supplied(found, (12, 30)).read_text().splitlines(True)
    assert {(len(each), each[8:15], each[15:18].isdigit()) for each in lines} == {(19, " 280.5 ", True)}
    assert len({each[3:8] for each in lines}) > 10


@pytest.mark.parametrize(("keys", "is_warned"), [({}, True), ({"fixed_columns": False}, False)])
def test_noise_that_a_fixed_column_rounds_away_is_warned_of(keys, is_warned):
    Path("weather").write_text("".join(f"{hour} 0.1\n" for hour in range(10, 40)))
    found = forcing({"std": 0.05, "log": True}, columns={"time": 1, "rain": 2}, **keys)
    assert any("rounded away" in each for each in cautions(found, (10, 39))) == is_warned


@pytest.mark.parametrize(
    ("code", "keys"), [(-99, {}), (-99.9, {}), (99999, {}), (-99999, {}), (1e20, {}), (-1, {"missing": -1})]
)
def test_a_code_for_a_gap_gets_no_noise(code, keys):
    Path("weather").write_text(f"#\ntime,rain\n0,{code}\n" + "".join(f"{hour},{6 * hour}\n" for hour in range(1, 12)))
    found = rain_in(supplied(forcing({"std": 1, "timescale": 1, "min": 0}, cut=True, **keys), (0, 1)))
    assert (found[0], found[1] != 6) == (code, True)


def test_an_undeclared_code_in_an_array_gets_no_noise_and_a_zone_is_refused():
    write_netcdf("weather", {"time": ("time", [0.0, 1]), "rain": ("time", [-9999.0, 2])})
    rain = load(supplied(forcing({"std": 1, "timescale": 1}, cut=True), (0, 1))).rain.values
    assert (rain[0], rain[1] != 2) == (-9999, True)
    with pytest.raises(InputError, match="`timezone` applies only to tables"):
        forcing({"std": 1}, timezone="+03:00")


def test_a_number_is_a_heading_before_it_is_a_place():
    Path("weather").write_text("time,1,2,3\n0,10,20,30\n")
    table = ForcingTable.read(Path("weather"), ForcingSpec(file="weather"), Clock())
    assert [table.values(name, 0).item() for name in "34"] == [30, 30]


@pytest.mark.parametrize("is_table", [True, False])
def test_two_noises_on_one_variable_add_up(is_table):
    write_netcdf("weather", {"time": ("time", [0.0]), "rain": ("time", [10.0])})
    if is_table:
        Path("weather").write_text("#\ntime,rain\n0,10\n")
    spec = ForcingSpec(file="weather", columns={"bias": "rain"})
    file = read_forcing({"met": spec}, {}, Clock(), "covering", has_noise=True).files["met"].file
    file.write_cut(Path("met"), range(1), {"bias": lambda _, old: old + 1, "rain": lambda _, old: old + 0.5})
    assert (float(Path("met").read_text().split(",")[-1]) if is_table else load("met").rain.item()) == 11.5


def test_noise_finds_its_column_before_a_date_and_a_clock_time():
    Path("weather").write_text("rain snow time\n5.0 5.0 2020-01-01 01:00\n")
    table = ForcingTable.read(Path("weather"), ForcingSpec(file="weather"), Clock("standard"))
    table.write_cut(Path("met"), range(1), {"rain": lambda _, old: old + 1})
    assert [float(each) for each in Path("met").read_text().split()[3:5]] == [6, 5]


def test_a_number_stays_out_of_the_blanks_that_a_format_may_skip():
    Path("weather").write_text("time rain temp\n   0   11.48   -11.16\n   1    1.25    -1.50\n")
    table = ForcingTable.read(Path("weather"), ForcingSpec(file="weather"), Clock())
    table.write_cut(Path("met"), range(2), dict.fromkeys(["rain", "temp"], lambda _, old: old + 0.12345))
    assert Path("met").read_text().splitlines()[1:] == ["   0   11.60   -11.04", "   1   1.373   -1.377"]


def test_forcing_in_another_unit_of_length_than_the_model_gets_its_noise():
    x = np.arange(5.0)
    write_netcdf(
        "weather", {"time": ("time", [0.0, 1]), "x": ("x", x, {"units": "km"}), "rain": ("time x", np.ones((2, 5)))}
    )
    found = read_forcing({"met": ForcingSpec(file="weather")}, {}, Clock(), "covering", has_noise=True)
    layout = setting_for({"x": ("x", 500 * x, {"units": "m"}), "h": ("x", x)}).layout
    found = with_noise(found, {"rain": ForcingError(std=1, length="1km")}, {}, layout)[0]
    assert found.fields["rain"].grid.positions.ravel().tolist() == (1000 * x).tolist()
