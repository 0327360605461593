"""The Fortran lake, in runs too long for `make test`."""

import numpy as np
from support import raw, run

from dacoupler.experiment.bundled import examples


def test_the_lakes_currents_are_corrected_because_its_transports_follow_them():
    short = "time.end=2009-05-15T16:00Z", "parameters=null", "scheme=3dvar", "output.skip_cycles=2"
    short += ("observations=[{variable: uvel, cells: all, error: 0.001}, {variable: vvel, cells: all, error: 0.001}]",)
    short += "model_error.uvel.std=0.002", "model_error.vvel.std=0.002"
    following = run(examples()["lake-currents"], *short)["scores"]["truth"]["uvel"]
    alone = run(examples()["lake-currents"], *short, "model.state.udvel=", "model.state.vdvel=", out="alone")
    assert following["forecast"] < alone["scores"]["truth"]["uvel"]["forecast"] < following["free"]
    velocity, transport = (raw("run/latest/central/lake.phsics.nc", name)[0] for name in ("uvel", "udvel"))
    depth = raw("run/setup/grid.nc", "depth") + raw("run/latest/central/lake.phsics.nc", "zeta")[0]
    wet, at_faces = raw("run/setup/grid.nc", "wet_u")[:, 1:-1] == 1, (depth[:, 1:] + depth[:, :-1]) / 2
    np.testing.assert_allclose((velocity.mean(axis=0)[:, 1:-1] * at_faces)[wet], transport[:, 1:-1][wet], atol=1e-4)
