"""The COHERENS-style lake on its own, against theory and against COHERENS's file conventions."""

import json
import runpy
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import jinja2
import netCDF4
import numpy as np
import pytest
import yaml

ADAPTER = Path(__file__).parents[2] / "adapters" / "coherens_style"
DESCRIPTION = yaml.safe_load((ADAPTER / "adapter.yaml").read_text(encoding="utf-8"))
DEFAULTS = DESCRIPTION["settings"]
MAKE_LAKE = runpy.run_path(str(ADAPTER / "make_lake.py"))
JINJA = jinja2.Environment(undefined=jinja2.StrictUndefined)
TEMPLATE = JINJA.from_string((ADAPTER / "lake.cifmod.j2").read_text(encoding="utf-8"))

START = datetime(2009, 5, 15, 12, tzinfo=UTC)
STORM = datetime(2009, 5, 20, 6, tzinfo=UTC)
GRAVITY, HEAT_CAPACITY, CELL = 9.81, 4.186e6, 1000
SIGMA = (np.arange(20)[:, None, None] + 0.5) / 20 - 1

LAKE = MAKE_LAKE["lake_depth"]()
WET = LAKE > 0
CHANNEL = np.full((1, 20), 5.0)
BASIN = np.full((21, 21), 5.0)

NO_RIVERS = {"south_discharge": 0, "east_discharge": 0}
NO_HEATING = {"sunlight": 0, "heat_loss": 0, "heat_exchange": 0}
UNFORCED = {"wind_speed": 0, "storm_speed": 0, "wind_variability": 0} | NO_RIVERS | NO_HEATING


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    """The folder that the adapter's own setup commands fill, from a read-only copy with an awkward name."""
    for program, advice in DESCRIPTION["requires"].items():
        if not shutil.which(program):
            pytest.skip(f"needs {advice}")
    root = tmp_path_factory.mktemp("lake")
    adapter = shutil.copytree(ADAPTER, root / "Säkylän  Pyhäjärvi's adapter")
    folder = root / "työ kansio"
    folder.mkdir()
    contents = set(adapter.rglob("*"))
    names = {"adapter": adapter, "python": sys.executable, "start": START, "settings": DEFAULTS}
    adapter.chmod(0o555)
    try:
        with (folder / "setup.log").open("w") as log:
            for command in DESCRIPTION["setup"]:
                arguments = [JINJA.from_string(word).render(names) for word in command]
                status = subprocess.run(arguments, cwd=folder, stdout=log, stderr=log, check=False).returncode
                assert status == 0, (folder / "setup.log").read_text(encoding="utf-8")
    finally:
        adapter.chmod(0o755)
    assert set(adapter.rglob("*")) == contents
    return folder


class Model:
    """A working folder, driven by hand."""

    def __init__(self, program, folder):
        self.program, self.folder = program, folder
        shutil.copy(ADAPTER / "defruns", folder)

    def start(self, depth=LAKE, time=START, **fields):
        self.time = time
        MAKE_LAKE["write_grid"](self.folder, depth)
        MAKE_LAKE["write_initial"](self.folder, depth, time, {"temp": 10.0} | fields)
        return self

    def launch(self, hours, settings=None, edit=str):
        end = self.time + timedelta(hours=hours)
        text = TEMPLATE.render(start=self.time, end=end, duration=3600.0 * hours, settings=DEFAULTS | (settings or {}))
        (self.folder / "lake.cifmod").write_text(edit(text))
        subprocess.run([self.program], cwd=self.folder, check=True, capture_output=True)

    def run(self, hours, settings=None, edit=str):
        """Run a window, make its results the next initial files, and return all their records."""
        self.launch(hours, settings, edit)
        assert not (self.folder / "lake.errlog").exists(), (self.folder / "lake.errlog").read_text()
        self.time += timedelta(hours=hours)
        records = {}
        for pair in DESCRIPTION["restart"]:
            records |= read((self.folder / pair["writes"]).replace(self.folder / pair["reads"]))
        return records

    def end_of(self, hours, settings=None, edit=str):
        return {name: values[-1] for name, values in self.run(hours, settings, edit).items()}

    def every_step(self, hours, settings):
        steps = range(0, 180 * hours + 1, 15)

        def record_all(text):
            kept = [line for line in text.splitlines() if not line.startswith(("NORESTARTS", "NTRESTART"))]
            return "\n".join([*kept, f"NORESTARTS = {len(steps)}", f"NTRESTART = {','.join(map(str, steps))}"])

        return self.run(hours, settings, record_all)

    def failure(self, hours=1, settings=None, edit=str):
        """The error log of a run that exits with 0."""
        self.launch(hours, settings, edit)
        return (self.folder / "lake.errlog").read_text()


@pytest.fixture
def model(setup, tmp_path):
    return Model(setup / "lake", tmp_path)


def read(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: variable[:] for name, variable in file.variables.items()}


def stamps(records):
    return [row.tobytes().decode() for row in records["time"]]


def total(state, name):
    """The integral over the lake's volume."""
    return (state[name].mean(axis=0) * (LAKE + state["zeta"])).sum() * CELL**2


def noise(std):
    return np.random.default_rng(1).normal(0, std, (20, *LAKE.shape))


def assert_identical(first, second):
    assert first.keys() == second.keys()
    for name in first:
        assert first[name].tobytes() == second[name].tobytes(), name


def test_the_lake_has_the_figures_of_pyhajarvi(setup):
    grid = read(setup / "grid.nc")
    wet = grid["wet"] == 1
    assert wet.sum() * np.diff(grid["x"])[0] * np.diff(grid["y"])[0] == 154e6
    assert wet.any(axis=1).sum() == 25
    assert grid["depth"][wet].mean() == pytest.approx(5.4)
    assert grid["depth"].max() == pytest.approx(25)
    assert grid["sigma"][[0, -1]] == pytest.approx([-0.975, -0.025])


def test_water_moves_exactly_where_the_masks_say_and_land_is_zero(setup, model):
    grid, end = read(setup / "grid.nc"), model.start(cvol=2.5).end_of(1)
    for name, mask in {"temp": "wet", "cvol": "wet", "zeta": "wet", "uvel": "wet_u", "vvel": "wet_v"}.items():
        assert ((end[name] != 0) == (grid[mask] == 1)).all(), name


@pytest.mark.parametrize("depth", [CHANNEL, LAKE], ids=["flat", "uneven"])
def test_it_stays_at_rest_without_forcing(model, depth):
    end = model.start(depth).end_of(24, UNFORCED)
    assert max(abs(end[name]).max() for name in ("zeta", "uvel", "vvel")) < 1e-10
    assert end["temp"][:, depth > 0] == pytest.approx(10, abs=1e-10)


def test_level_stratification_over_the_trench_drives_almost_no_current(model):
    end = model.start(temp=16 + 0.2 * SIGMA * LAKE).end_of(6, UNFORCED)
    assert max(abs(end["uvel"]).max(), abs(end["vvel"]).max()) < 0.005


def test_wind_set_up_balances_the_wind_stress(model):
    westerly = UNFORCED | {"wind_speed": 8, "wind_direction": 270, "latitude": 0, "bed_roughness": 0}
    zeta = model.start(CHANNEL).every_step(48, westerly)["zeta"][:, 0]
    # Without friction the seiche lives on, so the balance holds for the mean over its 30 periods.
    slope = (zeta[:, -1] - zeta[:, 0]).mean() / (19 * CELL)
    assert slope == pytest.approx(1.2 * 1.3e-3 * 8**2 / (1000 * GRAVITY * 5), rel=0.01)


def test_over_a_rough_bed_the_wind_drives_a_return_flow_that_adds_to_the_set_up(model):
    end = model.start(CHANNEL).end_of(96, UNFORCED | {"wind_speed": 8, "wind_direction": 270, "latitude": 0})
    profile, slope = end["uvel"][:, 0, 10], (end["zeta"][0, 10] - end["zeta"][0, 9]) / CELL
    assert profile[0] < 0 < profile[-1]
    bed_stress = (0.4 / np.log(0.125 / 0.001) * profile[0]) ** 2
    assert slope == pytest.approx((1.2e-3 * 1.3e-3 * 8**2 + bed_stress) / (GRAVITY * 5), rel=0.01)


def test_the_seiche_has_merians_period(model):
    tilt = 0.02 * np.cos(np.pi * (np.arange(20) + 0.5) / 20)
    level = model.start(CHANNEL, zeta=tilt).every_step(12, UNFORCED | {"latitude": 0})["zeta"][:, 0, 0]
    before = np.flatnonzero(level[:-1] * level[1:] < 0)
    crossings = 300 * (before + level[before] / (level[before] - level[before + 1]))
    assert 2 * np.diff(crossings).mean() == pytest.approx(2 * 20 * CELL / np.sqrt(GRAVITY * 5), rel=0.01)


@pytest.mark.parametrize("latitude", [61, -61])
def test_a_current_turns_at_the_inertial_rate_to_the_right_in_the_north(model, latitude):
    # A profile without net transport raises no surface slope, and in an hour the shores are not felt in the middle.
    sheared = 0.01 * (SIGMA + 0.5)
    end = model.start(BASIN, uvel=sheared).end_of(1, UNFORCED | {"latitude": latitude, "bed_roughness": 0})
    heading = np.arctan2(end["vvel"][-1, 10, 10], end["uvel"][-1, 10, 10])
    assert heading == pytest.approx(-2 * 7.2921e-5 * np.sin(np.radians(latitude)) * 3600, rel=0.05)


def test_the_fast_mode_leans_the_surface_against_the_coriolis_force(model):
    canal = np.full((41, 3), 5.0)
    records = model.start(canal).every_step(48, UNFORCED | {"south_discharge": 300})
    slope = (records["zeta"][288:, 20, 2] - records["zeta"][288:, 20, 0]).mean() / (2 * CELL)
    coriolis = 2 * 7.2921e-5 * np.sin(np.radians(61))
    assert slope == pytest.approx(coriolis * 300 / (3 * CELL * 5) / GRAVITY, rel=0.1)


@pytest.mark.parametrize(("light", "dense"), [(15, 10), (1, 4)])
def test_light_water_spreads_over_dense_water_on_either_side_of_four_degrees(model, light, dense):
    lock = np.where(np.arange(20) < 10, float(light), dense)
    profile = model.start(CHANNEL, temp=lock).end_of(3, UNFORCED | {"latitude": 0})["uvel"][:, 0, 10]
    assert profile[-1] > 1e-3
    assert profile[2] < -1e-3


def test_an_unstable_column_overturns_and_a_stable_one_does_not(model):
    stable = model.start(CHANNEL, temp=15 + 2 * SIGMA).end_of(3, UNFORCED)["temp"]
    unstable = model.start(CHANNEL, temp=15 - 2 * SIGMA).end_of(3, UNFORCED)["temp"]
    assert np.ptp(stable) > 1.8
    assert np.ptp(unstable) < 0.1


def test_the_lake_gains_the_heat_that_crosses_its_surface(model):
    end = model.start(time=STORM).end_of(24, NO_RIVERS | {"sunlight": 0, "heat_exchange": 0, "heat_loss": -80})
    assert HEAT_CAPACITY * (total(end, "temp") - 10 * 154e6 * 5.4) == pytest.approx(80 * 86400 * 154e6, rel=1e-9)


def test_a_midsummer_day_brings_the_sunlight_that_astronomy_gives(model):
    midsummer = datetime(2009, 6, 21, tzinfo=UTC)
    end = model.start(time=midsummer).end_of(24, NO_RIVERS | NO_HEATING | {"sunlight": 600})
    latitude, tilt = np.radians([61, 23.44])
    sunset = np.arccos(-np.tan(latitude) * np.tan(tilt))
    mean_height = (sunset * np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.sin(sunset)) / np.pi
    gain = HEAT_CAPACITY * (total(end, "temp") - 10 * 154e6 * 5.4)
    assert gain == pytest.approx(600 * mean_height * 86400 * 154e6, rel=1e-3)


def test_a_mixed_column_relaxes_to_the_air_temperature(model):
    cold_air = UNFORCED | {"heat_exchange": 30, "air_temp": 6, "air_temp_swing": 0}
    end = model.start(CHANNEL, temp=16.0).end_of(96, cold_air)
    assert end["temp"].mean() - 6 == pytest.approx(10 * np.exp(-30 * 96 * 3600 / (HEAT_CAPACITY * 5)), rel=0.01)


def test_a_storm_lifts_matter_from_the_bed_and_loses_none(model):
    end = model.start(time=STORM, cvol=2.5, bed_mass=500.0).end_of(24, NO_RIVERS)
    suspended = total(end, "cvol")
    assert suspended > 2.5 * 154e6 * 5.4
    assert suspended + end["bed_mass"].sum() * CELL**2 == pytest.approx((2.5 * 5.4 + 500) * 154e6, rel=1e-12)


def test_matter_settles_out_of_still_water_at_its_settling_speed(model):
    end = model.start(CHANNEL, cvol=3.0).end_of(24, UNFORCED | {"settling_speed": 0.5})
    assert end["bed_mass"] == pytest.approx(3 * 0.5, rel=1e-3)
    assert (end["cvol"][-1] < 1).all()


def test_rivers_bring_their_load_in_the_south_and_east_and_the_outlet_drains_the_north(model):
    rivers = {"south_discharge": 3, "east_discharge": 1, "river_tsm": 20, "settling_speed": 0}
    end = model.start(cvol=2.0).end_of(12, rivers)
    # In half a day the plumes come nowhere near the outlet, which still releases 2 mg/l.
    assert total(end, "cvol") - 2 * 154e6 * 5.4 == pytest.approx(4 * (20 - 2) * 12 * 3600, rel=1e-6)
    assert end["zeta"].sum() == pytest.approx(0, abs=1e-12)
    surface = end["cvol"][-1]
    assert surface[1].max() > 2.3
    assert surface[5:, -3].max() > 2.1
    assert surface[-2].max() == pytest.approx(2)


def test_rivers_bring_the_heat_of_the_air(model):
    end = model.start().end_of(12, NO_HEATING | {"air_temp": 15, "air_temp_swing": 0})
    assert total(end, "temp") - 10 * 154e6 * 5.4 == pytest.approx(3.3 * (15 - 10) * 12 * 3600, rel=1e-5)


def test_a_rough_analysis_in_a_storm_gives_no_new_extremes_and_no_negative_matter(model):
    temp, cvol = 10 + noise(1), np.maximum(noise(5), 0)
    records = model.start(time=STORM, temp=temp, cvol=cvol).every_step(3, NO_HEATING | NO_RIVERS)
    assert records["cvol"].min() >= 0
    assert temp[:, WET].min() <= records["temp"][..., WET].min()
    assert records["temp"][..., WET].max() <= temp[:, WET].max()


def test_a_summer_stays_plausible(model):
    model.start(temp=10.1, cvol=2.5, bed_mass=DEFAULTS["initial_bed"] * LAKE)
    for _ in range(4):
        end = model.end_of(13 * 24)
        surface = end["cvol"][-1, WET]
        assert 1 < surface.min() < surface.max() < 20
        assert surface.std() > 0.2
    assert 16 < end["temp"][-1, WET].mean() < 22


def test_two_halves_equal_one_run_bit_for_bit(model):
    fields = {"time": STORM, "temp": 10 + noise(0.3), "cvol": 2.5, "bed_mass": 500.0}
    whole = model.start(**fields).end_of(6)
    model.start(**fields).run(2.75)
    assert_identical(model.end_of(3.25), whole)


def test_the_reader_picks_the_record_of_its_start_time(model):
    records = model.start().run(2)
    assert stamps(records) == ["2009/05/15;13:00:00:000", "2009/05/15;14:00:00:000"]
    model.time = START + timedelta(hours=1)
    assert_identical(model.end_of(1), {name: values[-1] for name, values in records.items()})


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (datetime(2008, 2, 28, 23, 55, tzinfo=UTC), "2008/02/29;00:00:00:000"),
        (datetime(1999, 12, 31, 23, 57, 1, 5000, tzinfo=UTC), "2000/01/01;00:02:01:005"),
        (datetime(2009, 6, 1, 1, tzinfo=timezone(timedelta(hours=3))), "2009/05/31;22:05:00:000"),
    ],
)
def test_a_single_step_ends_at_the_right_date_in_utc(model, start, end):
    assert stamps(model.start(CHANNEL, start).run(5 / 60))[-1] == end


def test_restart_files_follow_the_conventions(setup, model):
    model.start().launch(1)
    for pair in DESCRIPTION["restart"]:
        with netCDF4.Dataset(model.folder / pair["writes"]) as final, netCDF4.Dataset(setup / pair["reads"]) as initial:
            assert final.data_model == "NETCDF3_CLASSIC"
            assert next(iter(final.variables)) == "time"
            assert final["time"].shape == (2, 23)
            assert list(final.variables) == list(initial.variables)
            for name, variable in final.variables.items():
                assert variable.dimensions == initial[name].dimensions
                assert variable.__dict__ == initial[name].__dict__
                assert "_FillValue" not in variable.ncattrs()
    with netCDF4.Dataset(model.folder / "lake.phsfin.nc") as physics:
        assert physics["uvel"].dimensions == ("time", "nz", "nr-1", "nc")
        assert physics["vdvel"].dimensions == ("time", "nr", "nc-1")
        assert physics["tke"].dimensions == ("time", "nz+1", "nr-1", "nc-1")


def test_the_input_file_takes_any_case_and_trailing_comments(model):
    plain = model.start().end_of(1)
    assert_identical(model.start().end_of(1, edit=lambda text: text.lower().replace("\n", "\t! a = b\n")), plain)


def test_the_title_in_defruns_names_the_files(model):
    model.start()
    (model.folder / "defruns").write_text("pond,R,\n")
    model.launch(1)
    assert "pond.cifmod" in (model.folder / "pond.errlog").read_text()


def test_an_abort_exits_with_zero_and_leaves_a_log_that_a_clean_run_deletes(model):
    assert "whole number of 3-D steps" in model.start().failure(hours=0.1)
    model.launch(1)
    assert not (model.folder / "lake.errlog").exists()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("SUNLIGHT", "MOONLIGHT = 1\nSUNLIGHT", "unknown key MOONLIGHT"),
        ("SUNLIGHT", "! SUNLIGHT", "SUNLIGHT is missing"),
        ("SUNLIGHT = ", "SUNLIGHT = 1,", "SUNLIGHT must be a number"),
        ("SETTLING_SPEED = ", "SETTLING_SPEED = -", "SETTLING_SPEED must not be negative"),
        ("05/15;12", "02/30;12", "is not a time"),
        ("05/15;12", "05/15;11", "no record at 2009/05/15;11:00:00:000"),
        ("NORESTARTS = 2", "NORESTARTS = 3", "NTRESTART must hold NORESTARTS values"),
    ],
)
def test_a_faulty_input_file_is_refused(model, old, new, complaint):
    assert complaint in model.start().failure(edit=lambda text: text.replace(old, new))


@pytest.mark.parametrize("file_name", ["lake.phsics.nc", "lake.sedics.nc"])
def test_an_unknown_variable_is_refused(model, file_name):
    model.start()
    with netCDF4.Dataset(model.folder / file_name, "a") as restart:
        restart.createVariable("latitude", "f8", ("nr-1",))
    assert f"{file_name}: unknown variable latitude" in model.failure()


def test_a_restart_from_another_grid_is_refused(model):
    model.start(BASIN)
    MAKE_LAKE["write_grid"](model.folder, CHANNEL)
    assert "do not fit the grid" in model.failure()


def test_a_state_that_is_not_finite_aborts(model):
    assert "cvol is not finite" in model.start(cvol=np.nan).failure()


def test_a_run_that_blows_up_aborts(model):
    assert "unstable" in model.start().failure(6, {"delt2d": 120})


def test_the_images_invert_to_the_true_surface(setup, model):
    truth = DEFAULTS | {"storm_speed": 9}
    times = [START + timedelta(days=days) for days in (3, 6)]
    command = [sys.executable, ADAPTER / "make_images.py", str(START), json.dumps(truth), *map(str, times)]
    subprocess.run(command, cwd=setup, check=True)
    surfaces = model.start(temp=10.1, cvol=2.5, bed_mass=truth["initial_bed"] * LAKE).run(144, truth)["cvol"][:, -1]

    with netCDF4.Dataset(setup / "images.nc") as images:
        assert images["turbidity"].dtype == images["chlorophyll"].dtype == np.int16
        dates = netCDF4.num2date(images["time"][:], images["time"].units, only_use_cftime_datetimes=False)
        tsm = (images["turbidity"][:] - 0.0449) / 1.09 - images["chlorophyll"][:] / 10
        rows, columns = np.ix_(*((images[axis][:] // CELL).astype(int) for axis in "yx"))
    assert [date.replace(tzinfo=UTC) for date in dates] == times
    water = WET[rows, columns]
    for image, surface in zip(tsm, surfaces, strict=True):
        error = image - surface[rows, columns]
        assert image.mask[~water].all()
        assert 0.1 <= image.mask[water].mean() <= 0.6
        assert abs(error.mean()) < 0.1
        assert error.std() == pytest.approx(np.hypot(0.3, 0.2), rel=0.2)
    assert surfaces[-1, WET].std() > 1, "the last scene must have more structure than noise"
