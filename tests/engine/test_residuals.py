"""Single precision in the sweeps never hides an error."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmoscale.engine.ei import greedy
from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.ei.offers import Doubts
from osmoscale.engine.ei.residuals import Gauge
from osmoscale.engine.storage.checkpoints import WideMatrix
from osmoscale.engine.storage.folder import Folder


@pytest.mark.parametrize("head", [0, 8, 40])
@pytest.mark.parametrize("smooth", [False, True])
@settings(max_examples=10)
@given(seed=st.integers(0, 99), decay=st.floats(0.5, 0.95), scale=st.sampled_from([1e-12, 1, 1e12]))
def test_the_true_errors_lie_within_the_margins_and_the_largest_is_among_the_doubts(
    head, smooth, seed, decay, scale, tmp_path_factory
):
    rng, objects = np.random.default_rng(seed), Folder(tmp_path_factory.getbasetemp() / "residuals")
    data = scale * (rng.normal(size=(90, 60)) * decay ** np.arange(60)) @ rng.normal(size=(60, 1500))
    vectors, points = greedy.extend(data[:50].copy(), 0.0, 40)
    basis = StoredBasis(WideMatrix(objects, "", 0, 1500, []), np.empty(0, int)).extended("basis", vectors, points)
    if smooth:  # like the steps of a trajectory, whose weights are compressed
        data = np.exp(-np.outer(np.linspace(0, 1, 90), np.geomspace(0.1, 30, 90))) @ data
    levels, precise = [0, 6, 9, 35, 40], data.astype(np.longdouble)
    weights, vectors = basis.weights(data), np.vstack(vectors).astype(np.longdouble)
    true = []
    for low, high in pairwise([0, *levels]):
        precise -= np.dot(weights[:, low:high], vectors[low:high])
        true.append(np.abs(precise).max(axis=1))
    true = np.array(true)
    round_off = 1e-13 * np.abs(data).max()

    found = Gauge(basis, levels, head).errors([data[:37], data[37:]])
    assert (np.abs(found.estimates[-1] - true[-1]) <= found.margins[-1] + round_off).all()
    doubts = Doubts.merged([Doubts.of(np.column_stack([np.arange(90)] * 2), found)])
    settled = np.maximum(doubts.floors, true[:, doubts.places[:, 0]].max(axis=1, initial=0))
    np.testing.assert_allclose(settled, true.max(axis=1), rtol=0, atol=round_off)
