"""Run folders that earlier code wrote, in every format that was ever released."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import load, summary

import dacoupler
from dacoupler.store import FORMAT_VERSION

pytestmark = [
    pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1)),
    pytest.mark.parametrize("name", ["filter", "smoother"]),
]


@pytest.fixture
def written(version, name):
    """The result files as they were, read without dacoupler."""
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall()
    assert summary(name)["format_version"] == version
    return {path.stem: load(path) for path in Path(name).glob("*.nc")}


def test_it_opens_whole_and_gives_a_report_and_a_forecast(written, name):
    scores, run = summary(name)["scores"], dacoupler.open_run(name)
    assert (run.summary["status"], run.summary["scores"]) == ("finished", scores)
    assert len(written) >= 5
    for result, dataset in written.items():
        xr.testing.assert_equal(getattr(run, result)[list(dataset)], dataset)
    assert "Mouth" in run.report().read_text()
    ahead = run.forecast("20min").fields
    assert list(ahead.time.values) == [np.datetime64("2020-01-01T00:50"), np.datetime64("2020-01-01T01:00")]
    assert np.isfinite(ahead.h).all()


def test_it_is_extended_and_keeps_what_it_had(written, name):
    run = dacoupler.run(dacoupler.load(f"{name}.yaml", {"time.end": "2020-01-01T01:00Z"}), name)
    assert run.summary["cycles"]["done"] == 6
    for result in written.keys() - {"observations", "scored_forecasts"}:
        xr.testing.assert_equal(getattr(run, result)[list(written[result])].isel(time=slice(4)), written[result])
    before, after = (each.isel(obs=each.status == 0) for each in (written["observations"], run.observations))
    assert after.sizes["obs"] == 1.5 * before.sizes["obs"]
    xr.testing.assert_equal(after[list(before)].isel(obs=slice(before.sizes["obs"])), before)
