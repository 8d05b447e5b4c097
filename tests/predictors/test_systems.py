import numpy as np
import pytest
from numpy.testing import assert_allclose

from cofilter import LinearSystem
from cofilter.paper.examples import EXAMPLE_1, EXAMPLE_2, consensus_system


def test_the_examples_have_their_known_values():
    delays = (0, 1, 2, 3, 5, None)
    known = [2.401725, 2.884948, 3.028026, 3.078568, 3.098452, 3.100411]
    assert_allclose([EXAMPLE_1.error_variance(d) for d in delays], known, atol=1e-6)
    assert_allclose([EXAMPLE_2.error_variance(d) for d in delays], 2.483900, atol=1e-6)
    assert_allclose(EXAMPLE_2.covariance(None), np.diag([1.4839, 5.2632]), atol=1e-4)


def test_it_says_whether_the_sensor_helps():
    assert all(EXAMPLE_1.check_assumptions().values())
    assert EXAMPLE_1.assess().helps
    assert EXAMPLE_1.assess().gains[1] == pytest.approx(1 - 2.884948 / 3.100411, abs=1e-6)
    assert [bool(check) for check in EXAMPLE_2.check_assumptions().values()] == [True, True, False]
    assert str(EXAMPLE_2.assess()).startswith("No.")


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("coupled", [True, False])
def test_assumption_3_agrees_with_the_riccati_solutions(seed, coupled):
    A = np.random.default_rng(seed).uniform(-0.5, 0.5, (3, 3))
    if not coupled:
        A[0, 1:] = A[1:, 0] = 0
    system = LinearSystem(A, [1, 0, 0], [0, 1, 0], np.eye(3), 1, 1)
    gap = np.linalg.eigvalsh(system.covariance(None) - system.covariance(0))[0]
    assert bool(system.check_assumptions()[3]) == (gap > 1e-13) == coupled


def test_a_singular_system_gets_an_answer():
    shift = LinearSystem([[0, 1], [0, 0]], [1, 0], [0, 1], np.eye(2), 1, 1)
    assert "singular" in shift.check_assumptions()[3].reason
    assert shift.assess().max_useful_delay == 0


def test_an_undetectable_system_gets_an_answer():
    blind = LinearSystem(np.eye(2), [1, 0], [0, 1], np.eye(2), 1, 1)
    assert "not detectable" in blind.check_assumptions()[1].reason
    assert not blind.assess().helps
    with pytest.raises(ValueError, match="not detectable"):
        blind.covariance()


def test_the_required_beta_grows_with_the_jordan_block():
    for A, kappa in (([[1, 0.1], [0, 1]], 2), ([[1, 0.1], [0, 0.5]], 1)):
        system = LinearSystem(A, [1, 0], [1, 0], np.eye(2), 1, 1)
        radius = max(abs(np.linalg.eigvals(system.A - system.gain(0) @ system.C_bar)))
        assert system.required_beta() == pytest.approx(kappa / np.log(1 / radius))


def test_a_consensus_system_is_row_stochastic():
    A = consensus_system(0, neighbours=1).A
    assert_allclose(A.sum(axis=1), 1)
    assert np.count_nonzero(A, axis=1).tolist() == [3] * 10


@pytest.mark.parametrize(
    ("name", "value"), [("A", [1, 2]), ("C", [1]), ("Q", -np.eye(2)), ("R", 0)]
)
def test_a_bad_matrix_is_named(name, value):
    good = {"A": np.eye(2), "C": [1, 0], "C_ext": [0, 1], "Q": np.eye(2), "R": 1, "R_ext": 1}
    with pytest.raises(ValueError, match=f"^{name} must"):
        LinearSystem(**good | {name: value})
