"""The ways for many observations, against the dense formulas."""

import numpy as np
import pytest
from linear.problem import linear
from scipy import sparse
from scipy.ndimage import gaussian_filter
from support import analyze, kalman, load, members_of, run, write_csv

from dacoupler import memory
from dacoupler.covariance.lattice import lattice_over
from dacoupler.covariance.noise import smoothing_kernel
from dacoupler.covariance.product import Product
from dacoupler.covariance.taper import Domain, Localization, Sites, gaspari_cohn
from dacoupler.errors import RunError
from dacoupler.geometry import GEOGRAPHIC, Places, Space
from dacoupler.schemes import Block, Gain, Innovations, sizing
from dacoupler.schemes.transform import transform

GENERATOR = np.random.default_rng(0)
PLANE, SPHERE, DEPTHS = Space(("x", "y")), Space(GEOGRAPHIC), np.array([[0.0, 5, 10, 30, 70]])
REGIONS = {
    "line": (Space(("x",)), [0], [40], "10"),
    "plane": (PLANE, [-20, 0], [10, 30], "10"),
    "torus": (Space(("x", "y"), periods={"x": 30, "y": 25}), [0, 0], [30, 25], "10"),
    "date line": (SPHERE, [175, 50], [185, 56], "250km"),
    "pole": (SPHERE, [0, 86], [360, 90], "300km"),
}


def problem(region, count=150, layers=1):
    space, low, high, radius = REGIONS[region]
    cells, sites = (space.points(GENERATOR.uniform(low, high, (size, len(low)))) for size in (60, count))
    places = Places(space, cells, DEPTHS.repeat(60, axis=0) if layers > 1 else None)
    at = Places(space, sites, GENERATOR.uniform(0, 70, (count, 1)) if layers > 1 else None)
    y, x = GENERATOR.standard_normal((count, 8)), GENERATOR.standard_normal((60, layers, 8))
    sites = Sites(count, [(np.arange(count), at)], Domain(lambda: [places]))
    seen = Innovations.of_ensemble(y, np.full(count, 0.8), sites, GENERATOR.standard_normal(count))
    return seen, Block(places, np.zeros((60, layers)), x), radius


def local_gains(seen, block, localization, power):
    """One dense solve for each cell."""
    space, at, y = block.places.space, seen.sites.groups[0][1], seen.anomalies
    across = gaspari_cohn(space.distances(block.places.points, at.points), space.measure(localization.radius))
    down = gaspari_cohn(np.abs(DEPTHS.T - at.depths.T), 40) if localization.vertical else np.ones((1, 1))
    weighted = y.T * (across[:, None, None] * down[:, None]) ** power / seen.error**2
    weights = np.linalg.solve(7 * np.eye(8) + weighted @ y, (weighted @ seen.departure)[..., None])
    return (block.anomalies * weights[..., 0]).sum(axis=2)


@pytest.mark.parametrize("vertical", [None, 40])
@pytest.mark.parametrize("region", REGIONS)
def test_the_lattice_tends_to_a_solve_in_each_cell(region, vertical):
    seen, block, radius = problem(region, layers=5 if vertical else 1)
    errors = []
    for fineness in (4, 16):
        reach = Localization(radius=radius, vertical=vertical, method="lattice", nodes_per_radius=fineness)
        for power, product in [
            (1, transform(seen, reach, seen.departure[:, None], shrink=False)),
            (2, Gain(seen, reach).times(seen.departure[:, None])),
        ]:
            exact = local_gains(seen, block, reach, power)
            errors.append(np.linalg.norm(product(block)[..., 0] - exact) / np.linalg.norm(exact))
    # Linear interpolation is of second order.
    assert max(errors[2:]) < min(0.035, max(errors[:2]) / 6)


@pytest.mark.parametrize("region", REGIONS)
def test_interpolation_between_nodes_keeps_a_position(region):
    space, low, high, _ = REGIONS[region]
    spacing, points = 2e4 if space.geographic else 0.7, space.points(GENERATOR.uniform(low, high, (500, len(low))))
    lattice = lattice_over(space, spacing)
    corners, weights = lattice.corners(points)
    around = lattice.points(corners.reshape(-1, corners.shape[2])).reshape(500, corners.shape[1], -1)
    offsets = around - points[:, None] if space.geographic else space.offsets(around, points[:, None])
    assert weights.min() > -1e-9
    assert weights.sum(axis=1) == pytest.approx(1)
    assert np.abs((weights[..., None] * offsets).sum(axis=1)).max() < 0.15 * spacing


class KnownError:
    def __init__(self, root):
        self.root = root

    def spread(self, at_knots):
        return (self.root @ at_knots)[:, None]


def with_model_error(error, spots=None):
    """Readings of 60 cells, and the dense forecast covariances."""
    _, block, _ = problem("plane")
    cells = GENERATOR.integers(0, spots or 60, 900)
    root, operator = 0.7 * smoothing_kernel(block.places, 1.5), sparse.eye_array(60, format="csr")[cells]
    sites = Sites(900, [(np.arange(900), block.places[cells])], Domain(lambda: [block.places]))
    x, errors = block.anomalies[:, 0], error * GENERATOR.uniform(1, 2, 900)
    departure = operator @ GENERATOR.standard_normal(60) + errors * GENERATOR.standard_normal(900)
    seen = Innovations(departure, x[cells], 1 / 7, errors, sites, Product([operator, root]), np.zeros((0, 8)))
    block = Block(block.places, block.centre, block.anomalies, KnownError(root))
    return seen, block, operator.toarray(), x @ x.T / 7, (root @ root.T).toarray()


@pytest.mark.parametrize(("ensemble", "static"), [(1, 1), (0, 2), (0.3, 0.5)])
@pytest.mark.parametrize("error", [2, 0.1])
def test_without_a_taper_the_solve_at_the_knots_is_the_kalman_gain(monkeypatch, ensemble, static, error):
    monkeypatch.setattr(sizing, "MOST_EXACT", 10)
    seen, block, operator, of_members, of_noise = with_model_error(error)
    step = kalman(ensemble * of_members + static * of_noise, operator, seen.error, seen.departure)[0]
    product = Gain(seen, ensemble=ensemble, static=static).times(seen.departure[:, None])
    assert product(block).ravel() == pytest.approx(step, abs=2e-3)


def test_with_a_wide_radius_the_lattice_and_its_model_error_give_the_kalman_gain():
    seen, block, operator, of_members, of_noise = with_model_error(1)
    step = kalman(of_members + of_noise, operator, seen.error, seen.departure)[0]
    product = Gain(seen, Localization(radius=5000, method="lattice", nodes_per_radius=100), static=1).times
    assert np.linalg.norm(product(seen.departure[:, None])(block).ravel() - step) < 0.02 * np.linalg.norm(step)


def test_readings_at_few_spots_are_merged_exactly():
    seen, block, operator, of_members, of_noise = with_model_error(0.5, spots=12)
    taper = gaspari_cohn(PLANE.distances(block.places.points, block.places.points), 20)
    covariance, gain = taper * of_members + of_noise, Gain(seen, Localization(radius=20), static=1)
    step = kalman(covariance, operator, seen.error, seen.departure)[0]
    assert gain.times(seen.departure[:, None])(block).ravel() == pytest.approx(step, abs=1e-9)
    total = operator @ covariance @ operator.T + np.diag(seen.error**2)
    assert gain.solve(seen.departure[:, None])[:, 0] == pytest.approx(np.linalg.solve(total, seen.departure), abs=1e-8)


@pytest.mark.parametrize("name", ["enkf", "denkf", "etkf", "venkf"])
@pytest.mark.parametrize("reach", [None, "exact", "lattice"])
def test_a_spread_far_above_the_errors_gives_the_finite_answer(name, reach):
    pattern = np.array([1, 2.1, 3.3])
    members = [{"x": ("x", np.arange(3.0)), "h": ("x", 1.234e9 * size * pattern)} for size in (1, 3)]
    rows = [{"time": 1, "x": x, "value": 1.1e9 * value} for x, value in enumerate(pattern)]
    scheme = {"name": name, **({"localization": {"radius": 1e4, "method": reach}} if reach else {})}
    analyze(members, {"state": ["h"]}, rows, scheme=scheme)
    assert load("out/analysis.nc").h.values[0] == pytest.approx(1.1e9 * pattern, rel=1e-4)


def wavy(count, **localization):
    x, phases = np.arange(200.0), np.random.default_rng(1).uniform(0, 7, (10, 2))
    members = [{"x": ("x", x), "h": ("x", np.sin(x / 9 + one) + np.sin(x / 5 + other))} for one, other in phases]
    rows = [{"time": 1, "x": at, "value": np.sin(at / 9)} for at in np.linspace(0, 199, count)]
    result = analyze(
        members, {"state": ["h"]}, rows, scheme={"name": "denkf", "localization": {"radius": 30, **localization}}
    )
    return result["solved"], np.abs(members_of("out", "h").mean(axis=0) - np.sin(x / 9)).max()


@pytest.mark.parametrize(
    ("count", "method", "on_a_lattice"), [(4100, "auto", 0), (9000, "auto", 1), (300, "lattice", 1), (4100, "exact", 0)]
)
def test_the_switch_goes_by_the_readings_can_be_forced_and_is_stated(count, method, on_a_lattice):
    solved, error = wavy(count, method=method)
    assert solved == {"on_a_lattice": on_a_lattice, "exactly": 1 - on_a_lattice}
    assert error < 0.05


@pytest.mark.parametrize(("method", "words"), [("exact", "pairs among 4,100 readings.*lattice"), ("lattice", "nodes")])
def test_what_cannot_fit_is_refused_with_its_size_and_a_cure(monkeypatch, method, words):
    monkeypatch.setattr(memory, "physical_memory", lambda: 1000)
    with pytest.raises(RunError, match=words):
        wavy(4100, method=method)


def test_a_withheld_reading_between_the_nodes_of_a_fine_lattice_is_analyzed():
    scheme = {"name": "denkf", "localization": {"radius": 0.6, "method": "lattice"}}
    config = linear(scheme, end=2, every=2, model={"history": "history.nc"})
    write_csv([{"time": 1, "station": name, "x": x, "value": 2} for name, x in (("A", 1.3), ("B", 1.5))])
    run(config, "observations[0].withhold=[B]")
    withheld = load("run/observations.nc").isel(obs=1)
    assert withheld.analysis != withheld.forecast


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [
        ("venkf", {"model_error": {"h": {"std": 0.3, "length": 15}}}),
        ("venkf", {"source": {"correlation": {"length": 15, "share": 0.8}}}),
        ("etkf", {"source": {"correlation": {"length": 15, "share": 0.8}}}),
    ],
)
def test_errors_that_reach_as_far_as_the_radius_do_not_spoil_a_local_solve(scheme, keys):
    generator, axis = np.random.default_rng(0), np.arange(40.0)
    truth, *members = 14 * gaussian_filter(generator.standard_normal((13, 40, 40)), (0, 4, 4), mode="wrap")
    files = [{"x": ("x", axis), "y": ("y", axis), "h": ("y x", each)} for each in members]
    rows = [{"time": 1, "x": x, "y": y, "value": value} for (y, x), value in np.ndenumerate(truth)]
    errors = []
    for own in ({}, keys):
        analyze(
            files,
            {"state": ["h"]},
            rows,
            scheme={"name": scheme, "localization": {"radius": 20, "method": "lattice"}},
            **own,
        )
        errors.append(np.std(load("out/analysis.nc").h.values[0] - truth))
    assert errors[1] < 1.6 * errors[0] < 0.5 * np.std(truth)
