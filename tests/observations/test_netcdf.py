import numpy as np
import pytest
from support import observations_from, setting_for, write_csv, write_netcdf

from dacoupler.errors import InputError
from dacoupler.observations.table import Status

AXES = {"lon": ("lon", [0.0, 4], {"units": "degrees_east"}), "lat": ("lat", [0.0, 4], {"units": "degrees_north"})}
TIME = {"units": "hours since 1970-01-01"}
MOORING = {"time": ("time", [1.0, 2, 3, 4], TIME), "lon": ("", 1.0), "lat": ("", 1.0), "h": ("time", [1.0, 2, 3, 4])}


def sea(units="", value=0.0):
    return setting_for(AXES | {"h": ("lat lon", np.full((2, 2), value), {"units": units})})


def kept(variables, notes=None, **source):
    table = observations_from(sea(), notes, file=write_netcdf("obs.nc", variables), **source)
    return table.value[table.having(Status.ASSIMILATED)].tolist()


QARTOD = {"flag_values": np.array([1, 2, 3, 4], "i1"), "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"}


@pytest.mark.parametrize(
    ("flags", "quality", "expected"),
    [
        ({"h_qc": ("time", np.array([1, 2, 3, 4], "i1"), QARTOD)}, {}, [1, 2]),
        ({"h_qc": ("time", np.array([1, 2, 3, 4], "i1"), QARTOD)}, [1, 3], [1, 3]),
        ({"h_qc": ("time", np.array([1, 2, 3, 4], "i1"), QARTOD)}, {"h_qc": ["pass"]}, [1]),
        ({"h_qc": ("time", np.array([1, 2, 3, 4], "i1"), QARTOD)}, {"h_qc": 2}, [2]),
        ({"h_QC": ("time", np.array(list("1438"), "S1"), {"conventions": "Argo reference table 2"})}, {}, [1, 4]),
        (
            {
                "time_qc": (
                    "time",
                    np.array(list("GGBG"), "S1"),
                    {"flag_values": "G, B", "flag_meanings": "not_bad bad"},
                )
            },
            {},
            [1, 2, 4],
        ),
        (
            {"flags": ("time", [0, 1, 2, 3], {"flag_masks": [1, 2], "flag_meanings": "daytime sensor_failure"})},
            {},
            [1, 2],
        ),
        (
            {"h_flag": ("time", [0, 0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "accepted gradient"})},
            {},
            [1, 2, 4],
        ),
        (
            {"qc_h": ("time", [0, 1, 2, 3], {"flag_meanings": "GoodData BadData not_passed outside_valid_range"})},
            {},
            [1],
        ),
        ({"wind_qc": ("time", np.array([4, 4, 4, 4], "i1"), QARTOD), "wind": ("time", np.ones(4))}, {}, [1, 2, 3, 4]),
    ],
)
def test_flags_are_read_by_their_meanings(flags, quality, expected):
    assert kept(MOORING | flags, quality=quality) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"h_qc": ("time", [1, 1, 4, 1])}, "h_qc does not say what its flags mean"),
        ({"flag_fit_20_ku": ("time", [0, 0, 1, 0])}, "the flags flag_fit_20_ku are not heeded"),
        ({"h": (*MOORING["h"], {"unit": "kelvin"})}, "read in kelvin and not converted"),
        ({"h_qc_results": ("time", [29, 29, 28, 29])}, "h_qc_results does not say what its flags mean"),
        ({"h_qc": ("time", [0, 0, 1, 0], {"flag_meanings": "good frozen"})}, "that h_qc calls frozen are used"),
        ({"flags": ("time", [0, 2, 0, 0], {"flag_masks": [1, 2], "flag_meanings": "day ice"})}, "calls ice are used"),
        ({"time": ("time", [1.0, 1, 2, 2], TIME)}, "have the time and the place of another"),
        ({"h": (*MOORING["h"], {"cell_methods": "area: point time: mean"})}, "h is a mean over time"),
        ({"h": (*MOORING["h"], {"cell_methods": "month: year: mean"})}, "h is a mean over time"),
        ({"depth": ("time", [1.0, 2, 3, 4])}, "depth varies, and is not used"),
        ({"h": (*MOORING["h"], {"units": "kelvin"})}, "read in kelvin and not converted"),
    ],
)
def test_what_cannot_be_honoured_is_said(changes, words):
    notes = []
    assert len(kept(MOORING | changes, notes)) == 4
    assert [words in note for note in notes if note.startswith("Warning")] == [True]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": ("time", [1.0, 2, 3, 4], {"units": "months since 1970-01-01"})}, "months since.*`times`"),
        ({"time": (*MOORING["time"][:2], TIME | {"climatology": "bounds"})}, "climatology"),
        ({"lon": None, "lon_a": ("", 1.0), "lon_b": ("", 2.0)}, "several variables could be the lon.*`columns"),
        ({"n": ("station", [9], {"sample_dimension": "time"})}, "counts 9 samples, but time has 4"),
    ],
)
def test_what_would_have_to_be_guessed_is_refused(changes, words):
    with pytest.raises(InputError, match=f"obs.nc: .*{words}"):
        kept({name: each for name, each in (MOORING | changes).items() if each})


def test_each_pixel_has_its_own_time_and_passes_are_not_averaged():
    pixels = {"lon": ("lon", [0.2, 0.4]), "lat": ("lat", [0.2, 0.4]), "time": ("time", [1.0], TIME)}
    pixels |= {
        "h": ("time lat lon", [[[1.0, 3], [10, 20]]]),
        "sst_dtime": ("time lat lon", [[[0, 2], [300, 302]]], {"units": "min"}),
    }
    table = observations_from(sea(), file=write_netcdf("obs.nc", pixels))
    assert (table.time.tolist(), table.value.tolist()) == ([3660, 21660], [2, 15])


def test_a_gridded_product_has_its_depths():
    product = AXES | {
        "time": ("", 1.0, TIME),
        "z": ("z", [-5.0, -20], {"positive": "up"}),
        "h": ("z lat lon", np.repeat([5.0, 20], 4).reshape(2, 2, 2)),
    }
    table = observations_from(layered_sea(), file=write_netcdf("obs.nc", product))
    assert (table.position["depth"].tolist(), len(table)) == (table.value.tolist(), 8)


def layered_sea():
    return setting_for(AXES | {"depth": ("depth", [0.0, 50]), "h": ("depth lat lon", np.zeros((2, 2, 2)))})


@pytest.mark.parametrize(
    "other",
    [
        {"depth": ("lat lon", np.full((2, 2), 40.0), {"units": "m"})},
        {"pressure": ("lat lon", np.full((2, 2), 1013.0), {"units": "hPa"})},
        {"altitude": ("", 800.0, {"units": "km"})},
    ],
    ids=min,
)
def test_an_image_sees_the_surface_whatever_else_the_file_holds(other):
    write_netcdf("obs.nc", AXES | other | {"time": ("", 1.0, TIME), "h": ("lat lon", np.ones((2, 2)))})
    assert observations_from(layered_sea(), file="obs.nc").position["depth"].tolist() == [0] * 4


def test_a_height_above_the_bed_is_no_depth():
    write_netcdf("obs.nc", MOORING | {"z": ("", 2.0, {"standard_name": "height_above_sea_floor", "positive": "up"})})
    write_csv([{"time": "2020-01-01", "lon": 1, "lat": 1, "depth (m above bed)": 2, "value": 1}])
    for file, words in (("obs.nc", "z counts from the bed"), ("obs.csv", "metres below the surface")):
        with pytest.raises(InputError, match=words):
            observations_from(layered_sea(), file=file)


def test_the_level_that_the_source_names_overrules_a_column_called_depth():
    write_csv([{"time": "2020-01-01", "lon": 1, "lat": 1, "DEPTH": 45, "CTDPRS": 10, "value": 1}])
    table = observations_from(layered_sea(), file="obs.csv", columns={"pressure": "CTDPRS"})
    assert table.position["depth"] == pytest.approx([9.945], abs=0.005)


def test_a_time_may_be_a_date_with_a_fraction_of_its_day():
    time = ("time", [19700101.25, 19700131.75, 19700201.0, 19710101.5], {"units": "day as %Y%m%d.%f"})
    table = observations_from(sea(), file=write_netcdf("obs.nc", MOORING | {"time": time}))
    assert (table.time / 86400).tolist() == [0.25, 30.75, 31, 365.5]


def test_an_impossible_longitude_is_not_wrapped_onto_the_grid():
    assert kept(MOORING | {"lon": ("time", [1.0, 361, -359, -719])}) == [1, 2, 3]


def test_an_undeclared_code_among_the_readings_is_a_gap():
    assert kept(MOORING | {"h": ("time", np.array([1, -999.9, 3, 9999], "f4"))}) == [1, 3]


def test_tracks_side_by_side_are_no_image():
    lon = [[1.1, 1.2], [1.3, 1.4]]
    tracks = {"time": ("time", [1.0, 2], TIME), **dict.fromkeys(("lon", "lat", "h"), ("drifter time", lon))}
    table = observations_from(sea(), file=write_netcdf("obs.nc", tracks))
    assert table.position["lon"].tolist() == table.value.tolist() == [1.1, 1.3, 1.2, 1.4]


def test_each_variable_of_a_cast_may_have_a_sample_dimension_of_its_own():
    casts = {"time": ("casts", [1.0, 2, 3], TIME), "lon": ("casts", [1.0, 2, 3]), "lat": ("casts", [1.0, 2, 3])}
    casts |= {
        "z": ("z_obs", [1.0, 2, 3, 4, 5], {"positive": "down"}),
        "z_size": ("casts", [2, 1, 2], {"sample_dimension": "z_obs"}),
    }
    casts |= {"h": ("h_obs", [1.0, 2, 4, 5]), "h_size": ("casts", [2, 0, 2], {"sample_dimension": "h_obs"})}
    table = observations_from(layered_sea(), file=write_netcdf("obs.nc", casts))
    assert (table.position["depth"].tolist(), table.position["lon"].tolist()) == (table.value.tolist(), [1, 1, 3, 3])


@pytest.mark.parametrize(
    ("value", "units", "expected"),
    [
        ("level - zero", "m", 1),
        ("(level + level) / 2", "m", 1.5),
        ("level / 100", "m", 1.5),
        ("level - 100", "m", 0.5),
        ("sst - 273", "degC", 15.65),
        ("sst - bias", "degC", 15),
        ("sst - 273.15", "degC", 15.5),
        ("sqrt(u**2 + v**2)", "m s-1", 0.5),
        ("u * level * zero", "l/s", 225),
        ("2 * level**1.5", "m3/s", 2 * 150**1.5),
    ],
)
def test_a_formula_carries_the_units_of_its_inputs(value, units, expected):
    row = {"level (cm)": 150, "zero (mm)": 500, "sst (K)": 288.65, "bias (K)": 0.5, "u (cm/s)": 30, "v (m/s)": 0.4}
    write_csv([{"time": "2020-01-01", "lon": 1, "lat": 1, **row}])
    assert observations_from(sea(units), file="obs.csv", value=value).value == pytest.approx([expected])


@pytest.mark.parametrize(
    ("model", "stated", "value", "is_warned"), [(15, "K", 16, True), (15, "K", 289, False), (0, "K", 274, False)]
)
def test_a_conversion_that_moves_the_readings_far_from_the_model_is_warned_of(model, stated, value, is_warned):
    notes = []
    write_csv([{"time": "2020-01-01", "lon": 1, "lat": 1, "value": value}])
    observations_from(sea("degC", model), notes, file="obs.csv", units=stated)
    assert any("As they are written they are about" in note for note in notes) == is_warned


@pytest.mark.parametrize(
    ("about", "expected"),
    [
        ({"flag_meanings": ["the sun is low", "value is bad"]}, [1, 2, 4]),
        (
            {"flag_meanings": ["the sun is low", "below the minimum"], "flag_assessments": ["Indeterminate", "Bad"]},
            [1, 2, 4],
        ),
    ],
)
def test_bits_may_be_explained_in_sentences(about, expected):
    flags = {"h_qc": ("time", [0, 1, 2, 0], {"flag_masks": [1, 2], **about})}
    assert kept(MOORING | {"h": ("time", [1.0, 2, 3, 4])} | flags) == expected


def test_a_dimension_of_kinds_is_warned_of_and_chosen_from():
    parts = {"part": ("part", [7, 8]), "h": ("part time", np.arange(8.0).reshape(2, 4))}
    assert len(kept(MOORING | parts, notes := [])) == 8
    assert any("Choose with `where: {part: 7}`" in each for each in notes)
    assert kept(MOORING | parts, where={"part": "8"}) == [4, 5, 6, 7]


def test_bins_that_count_from_an_instrument_are_refused():
    column = setting_for({"z": ("z", [1.0, 300], {"units": "m", "positive": "down"}), "h": ("z", [0.0, 0])})
    bins = {"range": ("range", [2.0, 4], {"units": "m"}), "depth": ("time", [215.0] * 4, {"units": "m"})}
    write_netcdf("bins.nc", {"time": MOORING["time"], "h": ("range time", np.ones((2, 4)))} | bins)
    with pytest.raises(InputError, match="range, which seems to count from an instrument"):
        observations_from(column, file="bins.nc")
