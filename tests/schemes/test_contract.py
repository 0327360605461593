"""What every scheme must do, or else refuse."""

from pathlib import Path

import numpy as np
import pytest
from linear.problem import LAND, linear
from support import assert_same_results, load, members_of, raw, run

from dacoupler.cycle.standalone import analyze_files
from dacoupler.errors import InputError
from dacoupler.experiment import load_experiment
from dacoupler.schemes import Iterative
from dacoupler.schemes.registry import SCHEMES

ASSIMILATING = [name for name in SCHEMES if name != "free"]
WITHOUT_PARAMETERS = ("3dvar", "nudging", "bfn")
# After such a correction the model may leave the bounds as it likes.
CORRECTING_THE_START = ("ienks", "4denvar", "esmda")


def scheme_of(name):
    return {"name": name, **{"bfn": {"iterations": 2}, "enoi": {"members": "in/m*.nc"}}.get(name, {})}


def experiment(name, **options):
    parameters = {} if name in WITHOUT_PARAMETERS else {"drift": {"std": 0.3, "timescale": 5}}
    scheme = scheme_of(name) | options
    model = {"state": {"h": {"max": 2.4}}}
    return linear(scheme, model=model, model_error={"h": {"std": 0.2}}, parameters=parameters)


@pytest.mark.parametrize("name", ASSIMILATING)
def test_it_helps_keeps_land_and_bounds_and_resumes_exactly(name):
    inflates = SCHEMES[name].has_ensemble and name != "particles"
    config = experiment(name, **({"inflation": "adaptive"} if inflates else {}))
    result = run(config, out="whole")
    (pooled,) = result["scores"]["pooled"]
    assert pooled["analysis"] < pooled["forecast"]
    assert {raw(path, "h")[5] for path in Path("whole/latest").glob("*/in.nc")} == {LAND}
    assert np.nanmax(load(f"whole/{'smoothed' if name in CORRECTING_THE_START else 'analysis'}.nc").h) <= 2.4
    assert result["parameters"].keys() == load_experiment(config).parameters.keys()
    assert all(each["estimate"] != 0 and each["spread"] > 0 for each in result["parameters"].values())
    run(config, "time.end=1", jobs=1)
    run(config, jobs=1)
    assert_same_results("whole", "run")


@pytest.mark.parametrize("name", ASSIMILATING)
def test_it_analyzes_loose_files_within_their_bounds_or_says_why_not(name):
    config = linear(scheme_of(name), times=[0], model={"state": {"h": {"max": 2.4}}}, model_error={"h": {"std": 1}})
    arguments = load_experiment(config), "0", ["in/m*.nc"], Path("out")
    if issubclass(SCHEMES[name], Iterative):
        with pytest.raises(InputError, match="dacoupler run"):
            analyze_files(*arguments)
        return
    (pooled,) = analyze_files(*arguments)["scores"]["pooled"]
    before, after = members_of("in", "h"), members_of("out", "h")
    assert pooled["analysis"] < pooled["forecast"]
    assert (after[:, 5] == LAND).all()
    assert after[after != before].max() <= 2.4


@pytest.mark.parametrize("name", WITHOUT_PARAMETERS)
def test_it_refuses_parameters_that_it_cannot_estimate(name):
    with pytest.raises(InputError, match=f"{name} (cannot estimate|estimates only)"):
        run(experiment(name), "parameters.drift.std=1")


@pytest.mark.parametrize("name", [name for name, kind in SCHEMES.items() if not kind.has_ensemble])
def test_without_an_ensemble_it_refuses_inflation(name):
    with pytest.raises(InputError, match="cannot honour `inflation`"):
        load_experiment(experiment(name, inflation=1.1))


@pytest.mark.parametrize("name", ["3dvar", "ekf", "vkf", "ienks", "4dvar", "particles"])
def test_it_refuses_a_localization_that_it_has_no_use_for(name):
    with pytest.raises(InputError, match=f"not an option of {name}"):
        load_experiment(experiment(name, localization={"radius": 2}))


OPTIONS = {
    "cg": ["scheme.solver=cg"],
    "lag": ["scheme.lag=2"],
    "parts": ["scheme.parts=2", "time.every=2"],
    "bias": ["observations[0].bias.std=0.3"],
    "correlation": ["observations[0].correlation={length: 2, share: 0.5}"],
    "conserve": ["model.state.h.conserve=true"],
    "logit": ["model.state.h={min: -4, max: 5, transform: logit}"],
    "lattice": ["scheme.localization={radius: 4, method: lattice}"],
}


@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_helps_keeps_land_and_resumes_exactly(option):
    config, changes = experiment("venkf"), OPTIONS[option]
    (pooled,) = run(config, *changes, "time.end=4", out="whole")["scores"]["pooled"]
    assert pooled["analysis"] < pooled["forecast"]
    assert {raw(path, "h")[5] for path in Path("whole/latest").glob("*/in.nc")} == {LAND}
    run(config, *changes, "time.end=2", jobs=1)
    run(config, *changes, "time.end=4", jobs=1)
    assert_same_results("whole", "run")
    assert option != "lag" or Path("whole/smoothed.nc").read_bytes() == Path("run/smoothed.nc").read_bytes()


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *(("3dvar", each) for each in ("lag", "conserve", "logit")),
        *(("particles", each) for each in ("lag", "parts")),
        *(("esmda", each) for each in ("lag", "parts", "bias")),
        ("ekf", "bias"),
        ("nudging", "correlation"),
    ],
)
def test_it_refuses_an_option_that_it_cannot_honour(name, option):
    with pytest.raises(InputError, match={"logit": "transform"}.get(option, option)):
        run(experiment(name), *OPTIONS[option])
