import numpy as np
import pytest
from scipy import sparse

from dacoupler.covariance.streams import Streams
from dacoupler.covariance.taper import Sites
from dacoupler.geometry import Places
from dacoupler.schemes import Block, Innovations
from dacoupler.schemes.lbfgs import minimize
from dacoupler.schemes.venkf import VEnKF


def dense_bfgs(hessian, gradient, start, iterations):
    position, inverse = np.zeros_like(gradient), start
    for _ in range(iterations):
        direction = -inverse @ gradient
        s = direction * -(gradient @ direction) / (direction @ hessian @ direction)
        y = hessian @ s
        v = np.eye(len(s)) - np.outer(y, s) / (y @ s)
        position, gradient, inverse = position + s, gradient + y, v.T @ inverse @ v + np.outer(s, s) / (y @ s)
    return position, inverse


@pytest.fixture
def quadratic():
    generator = np.random.default_rng(0)
    root = generator.standard_normal((12, 12))
    return np.eye(12) + root @ root.T, generator.standard_normal(12)


def test_the_steps_and_the_inverse_hessian_are_those_of_dense_bfgs(quadratic):
    hessian, gradient = quadratic
    found = minimize(hessian.__matmul__, gradient, iterations=5, pairs=5, tolerance=0)
    position, inverse = dense_bfgs(hessian, gradient, np.eye(12), 5)
    assert found.position == pytest.approx(position)
    assert np.array([found.inverse_hessian @ column for column in np.eye(12)]) == pytest.approx(inverse)
    assert found.gradient_norm == pytest.approx(
        np.linalg.norm(gradient + hessian @ position) / np.linalg.norm(gradient)
    )


def test_samples_have_the_inverse_hessian_as_their_covariance(quadratic):
    hessian, gradient = quadratic
    generator = np.random.default_rng(1)
    found = minimize(hessian.__matmul__, gradient, iterations=5, pairs=5, tolerance=0)
    draws = found.inverse_hessian.sample(generator.standard_normal((12, 200_000)), generator)
    assert np.cov(draws) == pytest.approx(dense_bfgs(hessian, gradient, np.eye(12), 5)[1], abs=0.02)


def test_few_pairs_still_reach_the_minimum(quadratic):
    hessian, gradient = quadratic
    found = minimize(hessian.__matmul__, gradient, iterations=60, pairs=2, tolerance=1e-12)
    assert found.position == pytest.approx(-np.linalg.solve(hessian, gradient))


def test_an_unconverged_search_stops_where_the_published_one_in_state_space_does():
    generator = np.random.default_rng(2)
    anomalies, operator, departure = (generator.standard_normal(shape) for shape in ((15, 4), (9, 15), 9))
    covariance = anomalies @ anomalies.T / 4 + 0.3**2 * np.eye(15)
    hessian = np.linalg.inv(covariance) + operator.T @ operator / 0.25
    published, _ = dense_bfgs(hessian, -operator.T @ departure / 0.25, covariance, 3)

    class WhiteError:
        def draws(self):
            return np.zeros((15, 1, 4))

        def spread(self, at_knots):
            return 0.3 * at_knots[:, None]

    root = sparse.csr_array(0.3 * operator)
    seen = Innovations(departure, operator @ anomalies, 1 / 4, np.full(9, 0.5), Sites(9, []), root, np.zeros((15, 4)))
    update = VEnKF(solver="lbfgs", iterations=3).solve(seen, Streams((0,)))
    step = update.apply(Block(Places.everywhere(15), np.zeros((15, 1)), anomalies[:, None], WhiteError()))
    assert step.estimate[:, 0] == pytest.approx(published)
    assert update.diagnostics["iterations"] == 3
