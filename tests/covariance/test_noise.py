import numpy as np
import pytest

from dacoupler.covariance.noise import smoothing_kernel
from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import gaspari_cohn
from dacoupler.geometry import GEOGRAPHIC, Places, Space

GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("space", "positions", "length"),
    [
        (Space(("x",)), np.arange(100.0)[:, None], 7),
        (Space(("x",), periods={"x": 40}), np.arange(40.0)[:, None], 3),
        (Space(("x", "y")), GENERATOR.uniform(0, 50, (300, 2)), 6),
        (Space(GEOGRAPHIC), GENERATOR.uniform((170, 60), (190, 70), (300, 2)), 150e3),
        (Space(GEOGRAPHIC), GENERATOR.uniform((-180, -90), (180, -85), (300, 2)), 150e3),
        (Space(GEOGRAPHIC), GENERATOR.uniform((3, 52), (3.01, 52.01), (300, 2)), 200),
    ],
)
def test_the_correlation_is_close_to_a_gaussian_on_any_grid(space, positions, length):
    points = space.points(positions)
    root = smoothing_kernel(Places(space, points), length).toarray()
    assert np.diag(root @ root.T) == pytest.approx(1)
    assert root @ root.T == pytest.approx(np.exp(-(space.distances(points, points) ** 2) / (2 * length**2)), abs=0.025)


def test_the_taper_is_the_published_polynomial():
    r = np.linspace(0.01, 2.5, 200)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    assert gaspari_cohn(r * 5, 10) == pytest.approx(np.select([r <= 1, r <= 2], [inner, outer]), abs=1e-13)


def test_distances_on_the_sphere_follow_great_circles():
    space = Space(GEOGRAPHIC)
    points = space.points(np.array([[179.5, 0], [-179.5, 0], [0, 90]]))
    assert space.distances(points[:1], points)[0] == pytest.approx([0, 111_195, 10_007_543], abs=1)


def test_a_draw_depends_on_its_key_alone():
    streams = Streams((1, "noise"))
    whole = streams.normal_rows(np.arange(2000), 2000, 5)
    rows = np.array([3, 511, 512, 1999])
    assert np.array_equal(streams.normal_rows(rows, 2000, 3), whole[rows, :3])
    assert (
        abs(np.corrcoef(whole.ravel(), streams.of("other").normal_rows(np.arange(2000), 2000, 5).ravel())[0, 1]) < 0.05
    )
    assert len(np.unique(whole)) == whole.size
