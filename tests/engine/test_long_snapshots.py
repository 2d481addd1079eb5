"""Snapshots that are stored, read and reduced in parts, against direct computations on all of them."""

import tracemalloc
from dataclasses import dataclass
from math import prod

import h5py
import numpy as np
import pytest
import xarray
import zarr
from scipy import sparse
from support import fingerprint

from osmoscale import OsmoscaleWarning, engine
from osmoscale.engine.pod import by_rows
from osmoscale.engine.snapshots import selection_of
from osmoscale.engine.storage import trajectory
from osmoscale.engine.storage.layout import LONG_SNAPSHOT_VALUES

TABLE = np.array([[0.3], [1.1], [2.0], [2.4]])
STEPS = 6


@dataclass(frozen=True)
class Ripples:
    """A smooth model whose one field has any shape."""

    shape: tuple[int, ...]
    parameter_names = ("wave",)

    @property
    def fields(self):
        return {"u": {"time": STEPS, **dict(zip("abc", self.shape))}}

    def exact(self, wave):
        """Return one trajectory, (STEPS, *shape)."""
        x = np.linspace(0, 1, prod(self.shape))
        t = np.linspace(0, 1, STEPS)[:, None]
        return (1 / (1.5 + np.sin(9 * wave * x + 3 * t))).reshape(STEPS, *self.shape)

    def solver(self):
        return lambda parameters: ({"u": u} for u in self.exact(*parameters))

    @property
    def all(self):
        """The trajectories of all rows of `TABLE`, (rows, STEPS, *shape)."""
        return np.array([self.exact(*row) for row in TABLE])


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    """Give the workers so little memory that a snapshot is cut into about ten blocks."""
    monkeypatch.setattr(engine.Session, "memory", 10**8)


def factor_of(kind, size):
    """Return F, for the inner product FᵀF. It is "banded", "scattered", or the identity for None."""
    order = np.random.default_rng(0).permutation(size) if kind == "scattered" else np.arange(size)
    difference = sparse.csr_array((np.full(size - 1, -0.9), (order[1:], order[:-1])), shape=(size, size))
    return sparse.eye_array(size) if kind is None else sparse.diags_array(np.linspace(1, 2, size)) + difference


def assert_is_pod(basis, data, factor, tolerance):
    """Assert that the basis has the singular values and the modes of a direct SVD, in the product FᵀF."""
    _, values, vectors = np.linalg.svd(data.reshape(-1, factor.shape[0]) @ factor.T, full_matrices=False)
    count = np.count_nonzero(values >= tolerance * values[0])
    assert basis.modes.shape == (count, *data.shape[2:])
    np.testing.assert_allclose(basis.singular_values[:count], values[:count], rtol=1e-6)
    modes = basis.modes.reshape(count, -1) @ factor.T
    np.testing.assert_allclose(modes @ modes.T, np.eye(count), atol=1e-12)
    np.testing.assert_allclose(np.abs(np.sum(modes * vectors[:count], axis=1)), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((LONG_SNAPSHOT_VALUES + 7,), None),
        ((LONG_SNAPSHOT_VALUES // 3 + 1, 3), "banded"),
        ((2, LONG_SNAPSHOT_VALUES // 4 + 1, 2), "banded"),
        ((LONG_SNAPSHOT_VALUES,), "scattered"),
    ],
)
def test_the_pod_by_rows_agrees_with_a_direct_svd(session, shape, kind, monkeypatch):
    if kind == "banded":  # a tree of three levels, whose leaves cut trajectories
        monkeypatch.setattr(by_rows, "LEAF_SNAPSHOTS", 5)
        monkeypatch.setattr(by_rows, "MAX_VECTORS", 14)
    model = Ripples(shape)
    factor = factor_of(kind, prod(shape))
    snapshots = engine.run_solver(session, model, TABLE)
    product = factor.T @ factor if kind else None
    assert_is_pod(engine.pod(session, snapshots, "u", 2e-2, product), model.all, factor, 2e-2)
    np.testing.assert_array_equal(xarray.open_zarr(session.folder / "snapshots.zarr").u, model.all)
    assert sum(len(content) for _, content in fingerprint(session.folder / "checkpoints").values()) < 20_000


@pytest.mark.parametrize("holder", ["memory", "zarr", "hdf5", "steady"])
def test_external_arrays_are_reduced_by_rows_too(session, holder, tmp_path):
    data = Ripples((2, LONG_SNAPSHOT_VALUES // 2)).all
    factor = factor_of("banded", LONG_SNAPSHOT_VALUES)
    with h5py.File(tmp_path / "u.h5", "w") as file:
        array = data.reshape(-1, 2, LONG_SNAPSHOT_VALUES // 2) if holder == "steady" else data
        if holder == "zarr":
            array = zarr.create_array(tmp_path / "u.zarr", data=data, chunks=(1, 4, 2, 7000))
        elif holder == "hdf5":
            array = file.create_dataset("u", data=data)
        snapshots = engine.open_snapshots({"u": array}, steady=holder == "steady")
        assert_is_pod(engine.pod(session, snapshots, "u", 2e-2, factor.T @ factor), data, factor, 2e-2)


@pytest.mark.parametrize("size", [LONG_SNAPSHOT_VALUES - 1, LONG_SNAPSHOT_VALUES])
def test_a_large_mean_that_the_product_ignores_leaves_the_modes_orthonormal(session, size):
    centres = np.random.default_rng(0).random((3, 10, 1))
    pulses = np.exp(-(((np.linspace(0, 1, size) - centres) / 0.2) ** 2))
    slope = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    basis = engine.pod(session, engine.open_snapshots({"u": 300 + pulses}), "u", 1e-2, slope.T @ slope)
    values = np.linalg.svd(np.diff(pulses).reshape(30, -1), compute_uv=False)
    count = np.count_nonzero(values >= 1e-2 * values[0])
    slopes = np.diff(basis.modes)
    np.testing.assert_allclose(slopes @ slopes.T, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(basis.singular_values[:count], values[:count], rtol=1e-5)


def two_shapes_on_a_mean(size):
    """Return snapshots that vary in two shapes around a large mean, and the matrix that takes their slopes."""
    x = np.linspace(0, 1, size)
    weights = np.random.default_rng(0).random((4, 10, 3))
    data = 300 + weights @ [np.sin(3 * x), x**2, np.ones(size)]
    return engine.open_snapshots({"u": data}), sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))


def test_a_stiff_product_adds_no_modes_of_round_off(session):
    size = 2 * LONG_SNAPSHOT_VALUES
    snapshots, slope = two_shapes_on_a_mean(size)
    product = size * slope.T @ slope + sparse.eye_array(size) / size
    modes = engine.pod(session, snapshots, "u", 1e-7, product).modes
    np.testing.assert_allclose(modes @ (product @ modes.T), np.eye(3), atol=1e-6)


@pytest.mark.parametrize("size", [60, LONG_SNAPSHOT_VALUES])
def test_modes_that_are_the_product_s_round_off_are_left_out_with_a_warning(session, size):
    snapshots, slope = two_shapes_on_a_mean(size)
    uneven = sparse.diags_array(np.random.default_rng(1).uniform(0.7, 1.4, size - 1)) @ slope
    with pytest.warns(OsmoscaleWarning, match="round-off hides"):
        modes = engine.pod(session, snapshots, "u", 1e-7, uneven.T @ uneven).modes
    assert len(modes) == 2


def test_a_large_basis_is_mapped_from_a_file_without_a_name(session, monkeypatch):
    snapshots = engine.run_solver(session, Ripples((2, LONG_SNAPSHOT_VALUES // 4, 2)), TABLE)
    held = engine.pod(session, snapshots, "u", 1e-2).modes
    checkpoints = fingerprint(session.folder / "checkpoints")
    monkeypatch.setattr(by_rows, "HELD_BYTES", 0)
    names = set(session.folder.iterdir())
    mapped = engine.pod(session, snapshots, "u", 1e-2).modes
    assert isinstance(mapped, np.memmap)
    np.testing.assert_array_equal(mapped, held)
    assert fingerprint(session.folder / "checkpoints") == checkpoints
    assert {path for path in session.folder.iterdir() if not path.name.startswith(".")} <= names


def test_a_long_trajectory_is_checked_in_parts_up_to_its_last_byte(session, monkeypatch):
    model = Ripples((4 * LONG_SNAPSHOT_VALUES,))
    stored = selection_of(engine.run_solver(session, model, TABLE[:1])).trajectory(0)
    monkeypatch.setattr(trajectory, "CHECKED_VALUES", 2**15)
    tracemalloc.start()
    stored.check()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * stored.store.slab * 4 * LONG_SNAPSHOT_VALUES / 3

    chunk = max((session.folder / "snapshots.zarr" / "u").glob("c.*"))
    chunk.write_bytes(chunk.read_bytes()[:-1])
    assert engine.run_solver(session, model, TABLE[:1]).solved == 1


def test_an_interpolant_holds_on_all_blocks_and_stores_nothing_long(session):
    model = Ripples((LONG_SNAPSHOT_VALUES,))
    snapshots = engine.run_solver(session, model, TABLE)
    interpolant = engine.ei_greedy(session, snapshots, {"f": lambda s: s["u"] ** 2}, 0.05)["f"]
    data = model.all.reshape(-1, LONG_SNAPSHOT_VALUES) ** 2
    basis = interpolant.basis
    for size, error in zip(interpolant.sizes, interpolant.errors):
        weights = np.linalg.solve(interpolant.matrix[:size, :size], data[:, interpolant.points[:size]].T)
        assert np.abs(data - weights.T @ basis[:size]).max() / data.max() == pytest.approx(error, abs=1e-12)
    assert interpolant.errors[-1] <= 0.05
    assert (
        sum(len(content) for _, content in fingerprint(session.folder / "checkpoints").values())
        < 8 * LONG_SNAPSHOT_VALUES / 10
    )
