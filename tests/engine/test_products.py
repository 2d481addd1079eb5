"""Inner products that are not plain: semidefinite, indefinite, or without entries."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from osmoscale import InputError, engine
from osmoscale.engine.storage.layout import LONG_SNAPSHOT_VALUES


def pulses(size):
    """Return pulses at random places, as snapshots (6, 8, size)."""
    centres = np.random.default_rng(0).random((6, 8, 1))
    return np.exp(-(((np.linspace(0, 1, size) - centres) / 0.2) ** 2))


def differences(size):
    """Return the matrix that takes the differences of neighbours, (size - 1, size)."""
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))


@pytest.mark.parametrize("tolerance", [1e-4, 1e-5, 1e-6])
def test_a_product_that_ignores_constants_gives_the_modes_without_them(tolerance, session):
    slope = differences(60)
    exact = np.linalg.svd(slope @ pulses(60).reshape(48, 60).T, compute_uv=False)
    basis = engine.pod(session, engine.open_snapshots({"u": pulses(60) + 300}), "u", tolerance, slope.T @ slope)
    assert abs(len(basis.modes) - np.count_nonzero(exact >= tolerance * exact[0])) <= 1
    np.testing.assert_allclose(basis.singular_values[:10], exact[:10], rtol=1e-4)


@pytest.mark.parametrize("size", [60, LONG_SNAPSHOT_VALUES])
def test_an_indefinite_product_is_refused(size, session):
    slope = size * differences(size)
    helmholtz = slope.T @ slope - 30 * sparse.eye_array(size)  # whose diagonal is positive
    with pytest.raises(InputError, match="inner product is indefinite"):
        engine.pod(session, engine.open_snapshots({"u": pulses(size)}), "u", 1e-3, helmholtz)


def test_a_field_that_decays_until_it_underflows_is_not_taken_for_indefinite(session):
    rates = np.linspace(0.4, 1, 25)[:, None, None]
    field = np.exp(-rates * np.arange(1000)[:, None]) * np.sin(np.linspace(0, np.pi, 60))
    basis = engine.pod(session, engine.open_snapshots({"u": field}), "u", 1e-4)
    assert len(basis.modes) == 1
    assert basis.singular_values[0] == pytest.approx(np.linalg.norm(field))


@pytest.mark.parametrize("product", [aslinearoperator(np.eye(60)), 1j * np.eye(60)], ids=["operator", "complex"])
def test_a_product_without_real_entries_is_refused(product, session):
    with pytest.raises(InputError, match="inner product must be a real matrix"):
        engine.pod(session, engine.open_snapshots({"u": pulses(60)}), "u", 1e-3, product)
