import csv
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import observations_from, real_data, setting_for, write_csv, write_netcdf

from dacoupler.errors import InputError
from dacoupler.observations.readers.tables import sheet
from dacoupler.observations.table import Status

CLEAN = "time,station,x,value\n2020-04-13T06:00Z,Säkylä,1.5,-0.25\n2020-04-14T18:30Z,Bath,2,1.125\n"


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def river(units="m", **options):
    return setting_for(
        {"x": ("x", np.arange(5.0), {"units": "m"}), "h": ("x", np.zeros(5), {"units": units})}, **options
    )


def read(content, setting=None, encoding="utf-8", **source):
    Path("table.csv").write_bytes(content.encode(encoding))
    return observations_from(setting or river(), file="table.csv", **source)


def assert_is_clean(table):
    table = table[table.having(Status.ASSIMILATED)]
    assert table.time.tolist() == [utc(2020, 4, 13, 6), utc(2020, 4, 14, 18, 30)]
    assert (table.station.tolist(), table.position["x"].tolist()) == (["Säkylä", "Bath"], [1.5, 2])
    assert table.value == pytest.approx([-0.25, 1.125])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_read_alike(encoding):
    assert_is_clean(read(CLEAN, encoding=encoding))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"').replace("1.125", '"1,125"'),
        CLEAN.replace("time,station,x,value", " TIME,Station ,X,Value"),
        "Gauges: time and value, 2020\n\n,,,\nsep=,\n" + CLEAN.replace("\n", "\n,,,\n\n"),
        "# " + CLEAN + "# the end\n",
        CLEAN.replace("-0.25", "−0.25"),
        CLEAN.replace("2020-04-13T06:00Z", "13/04/2020 06:00").replace("2020-04-14T18:30Z", "14/04/2020 6:30 PM"),
        CLEAN.replace("06:00Z", "08:00+02:00"),
        CLEAN.replace("time,", "date,time,").replace("T", ","),
        CLEAN.replace("value", "value (cm)").replace("-0.25", "-25").replace("1.125", "112.5"),
        CLEAN.replace("value\n", "value\nUTC,,m,mm\n").replace("-0.25", "-250").replace("1.125", "1125"),
        CLEAN.replace("x,", "x [km],").replace("1.5", "0.0015").replace(",2,", ",0.002,"),
        CLEAN + CLEAN,
        CLEAN.replace("value\n", "value\n-,-,[-],-\n"),
    ],
)
def test_tables_as_people_save_them_read_alike(content):
    assert_is_clean(read(content))


@given(
    st.lists(
        st.tuples(st.integers(0, 10**9), st.integers(-9000, 9000)), min_size=1, max_size=8, unique_by=lambda row: row[0]
    ),
    st.text("ab é=<>{};,'\"|", min_size=1, max_size=8).map(lambda name: f"s{name}s"),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H%M%S", "%b %d, %Y %I:%M:%S %p"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_whatever_a_csv_writer_saves_comes_back(rows, station, marks, pattern, encoding):
    with Path("table.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=marks[0])
        writer.writerow(["station", "value", "time"])
        for seconds, tenths in rows:
            moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
            writer.writerow([station, f"{tenths / 10:.1f}".replace(".", marks[1]), moment.strftime(pattern)])
    table = observations_from(river(), file="table.csv", position={"x": 1}, missing=[])
    assert list(zip(table.time, table.value, table.station, strict=True)) == [
        (t, v / 10, station) for t, v in sorted(rows)
    ]


def test_gaps_and_repeats_are_set_aside_and_counted():
    gaps = "".join(
        f"2020-04-{day}T00:00Z,Bath,2,{cell}\n"
        for day, cell in enumerate(["", "NaN", "-999", "-9999.0", "1e30", "9999", "n/a"], 15)
    )
    header, *rows = CLEAN.splitlines(keepends=True)
    table = read(header + gaps + rows[1] + rows[0] + rows[1])
    assert_is_clean(table)
    assert table.counts() == {"assimilated": 2, "missing": 7, "duplicate": 1}


def test_a_real_level_of_999_among_its_like_is_kept():
    assert read("time,x,value\n2020-01-01,1,999\n2020-01-02,1,1004\n").value.tolist() == [999, 1004]


@pytest.mark.parametrize(
    ("content", "source", "message"),
    [
        ("time,x,value\n03/04/2020,1,1\n", {}, r"table.csv:2: '03/04/2020'.*`day_first"),
        ('time,x,value\n2020-01-01,1,"1,234"\n', {}, r"table.csv:2:.*`decimal"),
        ("time;x;value\n2020-01-01;1;1,5\n2020-01-02;1;1.5\n", {}, r"table.csv:3:.*`decimal`"),
        ("time,x,value\n2020-01-01,1,1,5\n", {}, r"table.csv:2: this row has 4 cells"),
        ("time,x,value,error\n2020-01-01,1,1,1\n\n2020-01-02,1,1,0\n", {}, r"table.csv:4: the error is 0"),
        ("time,x,value,error\n2020-01-01,1,1,-2\n", {}, r"table.csv:2: the error is -2"),
        ("time,x,value,error\n2020-01-01,1,1,\n", {"error": None}, r"table.csv:2: the error is missing"),
        ("time,x,value\n2020-01-01,1,high\n", {}, r"table.csv:2: 'high' is not a number"),
        ("time,x,value\nsoon,1,1\n", {}, r"table.csv:2:.*`date_format`"),
        ("when,x,level\n2020-01-01,1,1\n", {}, r"'when', 'x', 'level'.*`columns`"),
        ("time,x,value,Value\n2020-01-01,1,1,2\n", {"columns": {"value": "VALUE"}}, "2 columns are called"),
        ("time,value\n2020-01-01,1\n", {}, "have no x"),
        ("time,x,value (kg)\n2020-01-01,1,1\n", {}, "'kg', which cannot be converted to the model's 'm'"),
        ("time (CET),x,value\n2020-01-01,1,1\n", {}, "`timezone`"),
        ('time,station,x,value\n2020-01-01,"A,1,1\n2020-01-02,B,1,1\n2020-01-03,B,1,1\n', {}, "table.csv:2:.*quote"),
        ("time,x,value\n43903.5,1,1\n2020-01-01,1,1\n", {}, "table.csv:2:.*is not a date"),
        ("\n \n", {}, "table.csv: the file is empty.$"),
        (CLEAN, {"withhold": ["Bth"]}, "Did you mean 'Bath'"),
        ("time,x,value\n2020-03-29 02:30,1,1\n", {"timezone": "Europe/Amsterdam"}, "skipped this time"),
        ("time,x,value\n2020-10-25 02:30,1,1\n", {"timezone": "Europe/Amsterdam"}, "came twice"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cure(content, source, message):
    with pytest.raises(InputError, match=message):
        read(content, **source)


def test_options_settle_what_is_ambiguous():
    content = 'time,x,value\n03/04/2020,1,"1,234"\n'
    for day_first, decimal, expected in ((True, ",", (utc(2020, 4, 3), 1.234)), (False, ".", (utc(2020, 3, 4), 1234))):
        table = read(content, day_first=day_first, decimal=decimal)
        assert (table.time[0], table.value[0]) == expected
    assert read("time,x,value\n20-094,1,1\n", date_format="%y-%j").time[0] == utc(2020, 4, 3)


def test_the_night_when_clocks_go_back_keeps_its_instants_on_any_machine(monkeypatch):
    monkeypatch.setenv("TZ", "Pacific/Auckland")
    time.tzset()
    rows = "".join(
        f"2020-10-25 {clock},1,{n}\n" for n, clock in enumerate(["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"])
    )
    table = read("time,x,value\n" + rows, timezone="Europe/Amsterdam")
    monkeypatch.undo()
    time.tzset()
    assert table.time.tolist() == [utc(2020, 10, 24, 23, 30) + 1800 * n for n in range(6)]
    assert table.value.tolist() == list(range(6))


def test_units_convert_values_with_their_offset_and_errors_without():
    table = read("time,x,value,error\n2020-01-01,1,50,9\n", river("degree_C"), units="degF")
    assert (table.value[0], table.error[0]) == pytest.approx((10, 5))


def test_a_wide_table_takes_its_positions_from_a_station_list():
    Path("stations.csv").write_text("Name;X\nSäkylä;1,5\nBath;2\n")
    assert_is_clean(
        read(
            "time,SÄKYLÄ,bath\n2020-04-13T06:00Z,-0.25,\n2020-04-14T18:30Z,,1.125\n", wide=True, stations="stations.csv"
        )
    )


def test_a_wide_table_may_have_a_column_of_remarks():
    content = "time,Säkylä,remark,Bath\n2020-04-13T06:00Z,-0.25,checked,\n2020-04-14T18:30Z,,,1.125\n"
    assert_is_clean(read(content, wide=True, stations={"Säkylä": {"x": 1.5}, "Bath": {"x": 2}}))


@pytest.mark.parametrize("first", ["Ghent,NaN", "Ghent,inf", "-,-"])
def test_a_station_lists_first_row_without_a_number_names_no_unit(first):
    Path("stations.csv").write_text(f"station,x\n{first}\nSäkylä,1.5\nBath,2\n")
    assert_is_clean(read(CLEAN.replace(",x,", ",other,"), stations="stations.csv"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("station,x\nGhent,12 km\n", "stations.csv:2: '12 km' is not a number"),
        ("station,x\nGhent,1\n,2\n", "stations.csv:3: this station has no name"),
        ("station,x\n", "stations.csv: it lists no station"),
        ("place,x\nGhent,1\n", "has the column `station`"),
    ],
)
def test_a_faulty_station_list_is_refused_in_its_own_terms(content, message):
    Path("stations.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(CLEAN, stations="stations.csv")


def test_a_line_break_in_a_name_still_parts_its_words():
    assert read('time,station,x,value\n2020-01-01,"Saint\nMalo",1,1\n').station.tolist() == ["Saint Malo"]


@pytest.mark.parametrize(("name", "encoding"), [("Мурманск", "cp1251"), ("上海", "gbk"), ("부산항", "cp949")])
def test_another_script_is_not_misread_as_windows_1252(name, encoding):
    Path("table.csv").write_bytes(CLEAN.replace("Säkylä", "A").replace("Bath", name).encode(encoding))
    with pytest.raises(InputError, match=r"table.csv:3: .*`encoding`"):
        observations_from(river(), file="table.csv")
    assert observations_from(river(), file="table.csv", encoding=encoding).station.tolist() == ["A", name]


def test_a_stray_byte_in_utf_8_is_placed_instead_of_garbling_every_accent():
    Path("table.csv").write_bytes(CLEAN.encode().replace(b"Bath", b"B\xe4th"))
    with pytest.raises(InputError, match=r"table.csv:3: .*the file is UTF-8, but this line is not"):
        observations_from(river(), file="table.csv")


def test_a_table_without_a_header_is_mapped_by_number():
    table = read(
        "0.5\t0.25\t\n1.0   0.75 \n", river(dated=False), columns={"time": 1, "value": 2}, stations={"table": {"x": 3}}
    )
    assert (table.time.tolist(), table.value.tolist(), table.position["x"].tolist()) == ([0.5, 1], [0.25, 0.75], [3, 3])


def test_noos_text_may_hold_several_stations_and_zones():
    content = (
        "# Location : säkylä\n# Timezone : MET\n202004130700 -0.25\n202004130710 -999\n\n"
        "#---\n# Location : bath\n# Timezone : GMT\n202004141830   1.125\n"
    )
    assert_is_clean(read(content, stations={"Säkylä": {"x": 1.5}, "Bath": {"x": 2}}))


def test_a_table_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(sheet, "MOST_ROWS", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        read(CLEAN * 2000)


def test_readings_are_made_dense_in_time_and_space_and_kept_for_the_scores():
    setting = replace(river(dated=False), period=(0, 10), every=Fraction(1))
    content = "time,x,value\n0.5,2,0\n2.5,2,0\n4.5,2,1\n6.5,2,1\n"
    table = read(content, setting, interpolate="pchip", gaussian_mask={"size": 3, "decay": 0.5})
    assert table[~table.derived].status.tolist() == [Status.REPLACED] * 4
    at_station = table[table.derived & (table.position["x"] == 2)]
    # With flat ends the interpolant is the smooth step 3s² - 2s³, and does not overshoot as a spline would.
    assert at_station.value == pytest.approx([0, 0, 0.15625, 0.84375, 1, 1])
    beside = table[table.position["x"] == 3]
    assert (beside.value, beside.error) == (pytest.approx(at_station.value), pytest.approx(0.1 * np.exp(0.25)))


def world(units):
    axes = {"lon": ("lon", np.arange(0.0, 360, 10)), "lat": ("lat", np.arange(-80.0, 81, 10))}
    return setting_for({**axes, "h": ("lat lon", np.zeros((17, 36)), {"units": units})})


ANYWHERE = {"position": {"lon": 0, "lat": 0}}


@pytest.mark.parametrize(
    ("name", "units", "source", "first"),
    [
        ("rws_vlissingen_2018.noos", "m", {}, (utc(2018, 1, 1), 2.5, "vlissingen", 3.597577)),
        (
            "usgs_daily.rdb",
            "m3 s-1",
            {"columns": {"value": "01_00060_00003", "station": "site_no"}, "units": "ft3/s", **ANYWHERE},
            (utc(2012, 9, 1), 191 * 0.3048**3, "02177000", 0),
        ),
        ("erddap_uhslc.csvp", "m", {"columns": {"value": "sea_level"}}, (utc(2021, 8, 1), 1.349, "Dakar", 342.58)),
        (
            "dfo_halifax_2003_slev.csv",
            "cm",
            {"columns": {"time": "Obs_date", "value": "SLEV"}, **ANYWHERE},
            (utc(2003, 1, 1, 5), 57, "", 0),
        ),
        (
            "rws_waterinfo_20200128.csv",
            "m",
            {
                "columns": {
                    "time": ["WAARNEMINGDATUM", "WAARNEMINGTIJD"],
                    "value": "NUMERIEKEWAARDE",
                    "station": "MEETPUNT_IDENTIFICATIE",
                },
                "units": "cm",
                "day_first": True,
                "timezone": "+01:00",
                **ANYWHERE,
            },
            (utc(1990, 1, 1, 7), 6.28, "Dodewaard", 0),
        ),
    ],
)
def test_real_tables_are_read_as_they_are(name, units, source, first):
    path = real_data(f"observations/{name}")
    table = observations_from(world(units), file=str(path), **source)
    assert (table.time[0], pytest.approx(table.value[0]), table.station[0], table.position["lon"][0]) == first
    skipped = {"usgs_daily.rdb": 2, "dfo_halifax_2003_slev.csv": 8, "rws_vlissingen_2018.noos": 0}.get(name, 1)
    assert len(table) == sum(line[:1] not in ("", "#") for line in path.read_text("latin-1").splitlines()) - skipped


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("time,x,value\n" + "".join(f"2020-01-0{day},1,9999\n" for day in (1, 2, 3)), {}, []),
        ("time,x,value\n2020-01-01,1,35\n2020-01-02,1,-99.9\n", {}, [35]),
        ("time,x,value\n2020-01-01,1,980\n2020-01-02,1,999\n", {}, [980, 999]),
        ("time,A,B\n2020-01-01,1.5,-99.9\n", {"wide": True, "position": {"x": 1}}, [1.5]),
    ],
)
def test_a_code_is_a_gap_far_from_the_other_values_or_without_any(content, options, values):
    table = read(content, **options)
    assert table.value[table.having(Status.ASSIMILATED)].tolist() == values


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time (yyyy-mm-dd hh:mm UTC+1),x,value\n2020-04-13 06:00,1,1\n", {}),
        ("time (yyyy-mm-dd hh:mm),x,value\n2020-04-13 05:00,1,1\n", {}),
        ("date (UTC+1),time,x,value\n2020-04-13,06:00,1,1\n", {}),
        ("date time x value\n2020-04-13 05:00 1 1\n", {}),
        ("time,x,value\n1586754000,1,1\n", {"date_format": "%s"}),
    ],
)
def test_zones_in_headings_blanks_and_epochs_give_the_same_instant(content, options):
    assert read(content, **options).time.tolist() == [utc(2020, 4, 13, 5)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,time,x,value\n2020-04-13,3.5,1,1\n", {}, "is not a date"),
        ("time,A,B\n,cm,\n2020-04-13,110,1\n", {"wide": True, "position": {"x": 1}}, "different units"),
    ],
)
def test_decimal_hours_and_half_a_row_of_units_are_refused(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_each_sensor_of_a_chain_gets_through_the_night_when_the_clocks_change():
    rows = "".join(f"2020-10-25 {hour}:30,{x},{x}\n" for hour in (1, 2, 2, 3) for x in (1, 2))
    table = read(f"time,x,value\n{rows}", timezone="Europe/Amsterdam")
    assert table.time.tolist() == [utc(2020, 10, 24, 23, 30) + 3600 * hour for hour in range(4) for _ in range(2)]


def test_stations_that_differ_in_sign_stay_apart():
    table = read("time,station,value\n2020-01-01,-5,1\n2020-01-01,5,2\n", stations={"-5": {"x": 0}, "5": {"x": 4}})
    assert dict(zip(table.value, table.position["x"], strict=True)) == {1: 0, 2: 4}


def test_western_longitudes_are_negative_and_a_code_is_no_place():
    table = read("time,lon (degrees_west),lat,value\n2020-01-01,70,10,1\n2020-01-02,-999,10,1\n", world("m"))
    assert (table.position["lon"][0], table.status[1]) == (-70, Status.MISSING)


@pytest.mark.parametrize(
    ("values", "is_warned"),
    [
        ([1, 2, -9900, 3], True),
        ([16100, -9900, 30000, -9900], True),
        ([-120, -300, -300, 80], False),
        ([0, 0, 0, 400], False),
    ],
)
def test_an_undeclared_code_is_warned_of(values, is_warned):
    write_csv([{"time": time + 1, "value": each} for time, each in enumerate(values)])
    observations_from(setting_for({"h": ("", 0.0)}, dated=False), notes := [], file="obs.csv")
    assert (
        any("missing: [-9900]" in each for each in notes) == is_warned == any("stands apart" in each for each in notes)
    )


def test_the_fill_value_and_the_unit_of_a_geoms_file_are_honoured():
    own = ("time", [2.0, -90000], {"VAR_FILL_VALUE": -90000.0, "VAR_UNITS": "cm"})
    write_netcdf("obs.nc", {"time": ("time", [1.0, 2], {"units": "days since 2020-01-01"}), "h": own})
    table = observations_from(setting_for({"h": ("", 0.0, {"units": "m"})}), file="obs.nc")
    assert table.value[np.isfinite(table.value)].tolist() == [0.02]


def column_of(values, heading="value"):
    return f"time,x,{heading}\n" + "".join(f"2020-01-{day + 1:02},1,{each}\n" for day, each in enumerate(values))


def test_a_code_that_recurs_is_a_gap_though_the_values_come_near_it():
    assert np.isnan(read(column_of([225, 999, 342, 999, 999])).value).tolist() == [False, True, False, True, True]
    assert not np.isnan(read(column_of([225, 999, 742, 999, 999])).value).any()


def test_a_direction_of_over_two_turns_is_a_gap():
    vane = setting_for({"x": ("x", [0.0, 2]), "h": ("x", [0.0, 0], {"units": "degree", "long_name": "direction"})})
    assert np.isnan(read(column_of([350, 999]), vane).value).tolist() == [False, True]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (column_of([4.7, 99, 99, 18.2, 99]), "`missing: [99]`"),
        (column_of([99, 99, 99]), "`missing: [99]`"),
        ("value = neerslag/\n        rain in 0.1 mm a day\n\n" + column_of([0, 12]), "value is in 0.1 mm"),
    ],
)
def test_what_only_looks_like_a_code_or_a_scale_is_warned_of(content, words):
    notes = []
    assert np.isfinite(read(content, notes=notes).value).all()
    assert [words in each for each in notes if each.startswith("Warning")] == [True]


def test_a_depth_that_may_be_the_beds_is_warned_of():
    column = setting_for({"z": ("z", [1.0, 900], {"units": "m", "positive": "down"}), "h": ("z", [0.0, 0])})
    rows = "".join(f"2020-01-01,800,{pressure},35\n" for pressure in (2, 50, 200, 700))
    read(f"time,DEPTH,CTDPRS [dbar],value\n{rows}", column, notes=(notes := []))
    assert any("`columns: {pressure: CTDPRS}`" in each for each in notes)


def test_an_unnamed_column_of_zoned_times_goes_before_the_parts_of_the_date():
    found = read(",Year,Month,Day,Hour,x,value\n2023-01-01 00:00:00-07:00,2023,1,1,0,1,5\n")
    assert found.time.tolist() == [utc(2023, 1, 1, 7)]


def test_a_loggers_code_for_out_of_range_is_a_gap():
    assert np.isnan(read(column_of([-7999, -220, -440])).value).tolist() == [True, False, False]


def test_a_zone_in_the_heading_of_an_hour_counts():
    assert read("Year,Month,Day,Hour (UTC-4),x,value\n2022,01,01,00,1,5\n").time.tolist() == [utc(2022, 1, 1, 4)]


def test_a_title_that_speaks_of_local_time_is_warned_of():
    read("All times are given in Local Standard Time.\n" + column_of([1]), notes=(notes := []))
    assert any("speaks of 'Local Standard Time'" in each for each in notes)


def test_a_commented_header_lends_its_units_to_numbered_columns():
    found = read("%date x(km) level(cm)\n2020-01-01 0.002 150\n", columns={"time": 1, "x": 2, "value": 3})
    assert (found.position["x"].tolist(), found.value.tolist()) == ([2], [1.5])


def test_a_column_beside_a_position_gives_its_unit():
    found = read("time,x,x_unit,value\n2020-01-01,10,ft,1\n")
    assert found.position["x"] == pytest.approx([3.048])


def test_a_title_may_give_a_columns_unit_after_its_name():
    assert read("# value:units : cm\n" + column_of([150])).value.tolist() == [1.5]


@pytest.mark.parametrize(("zone", "is_warned"), [("America/New_York", True), ("America/Chicago", False)])
def test_a_zone_that_contradicts_the_rows_is_warned_of(zone, is_warned):
    read("time,tz,x,value\n2020-07-01 12:00,CDT,1,1\n", timezone=zone, notes=(notes := []))
    assert any("has its times in CDT" in each for each in notes) == is_warned


def test_a_column_called_qcflag_is_warned_of():
    read("time,x,value,qcflag\n2020-01-01,1,1,...\n2020-01-02,1,2,*..\n", notes=(notes := []))
    assert any("the flags under qcflag" in each for each in notes)
