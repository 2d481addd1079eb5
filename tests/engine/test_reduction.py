"""The engine's POD and EI against independent answers."""

import itertools
import pickle
import shutil
from contextlib import suppress

import numpy as np
import pytest
from support import Waves, fingerprint

from osmoscale import InputError, OsmoscaleWarning, engine
from osmoscale.engine.ei import check, interpolation, state
from osmoscale.engine.storage import store
from osmoscale.host.runtime import isolate_mpi

MODEL = Waves()
TABLE = engine.sample([[0, 0.7], [0.0, 0.3]], "sobol", 70)  # two of these trajectories are all zero
ALL = np.vstack([MODEL.exact(*row) for row in TABLE])


def cube(states):
    """Return u³, the function that most of these tests interpolate."""
    return states["u"] ** 3


def interpolation_errors(interpolant, data, size):
    """Return the largest error of the first `size` points on `data`, (snapshots, values), over its largest value."""
    weights = np.linalg.solve(interpolant.matrix[:size, :size], data[:, interpolant.points[:size]].T)
    return np.abs(data - weights.T @ interpolant.basis[:size]).max() / np.abs(data).max()


@pytest.mark.parametrize(("tolerance", "cramped"), [(1e-2, False), (1e-4, False), (1e-3, True)])
def test_pod_agrees_with_a_direct_svd(session, tolerance, cramped, monkeypatch):
    if cramped:  # several slabs per trajectory, and room for few vectors per node
        monkeypatch.setattr(store, "SLAB_BYTES", 8 * 200 * 7)
        monkeypatch.setattr(engine.Session, "memory", 5 * 8 * 200 * 25)
    product = np.diag(np.linspace(2, 3, 200)) - 0.9 * (np.eye(200, k=1) + np.eye(200, k=-1))
    factor = np.linalg.cholesky(product)
    _, values, vectors = np.linalg.svd(ALL @ factor, full_matrices=False)
    count = np.count_nonzero(values >= tolerance * values[0])

    basis = engine.pod(session, engine.run_solver(session, MODEL, TABLE), "u", tolerance, product)
    assert len(basis.modes) == count
    np.testing.assert_allclose(basis.singular_values[:count], values[:count], rtol=1e-6)
    np.testing.assert_allclose(basis.modes @ product @ basis.modes.T, np.eye(count), atol=1e-13)
    np.testing.assert_allclose(np.abs(np.sum(basis.modes @ factor * vectors[:count], axis=1)), 1, atol=1e-6)
    lost = values[: len(basis.singular_values)] ** 2 - basis.singular_values**2
    assert lost.max() <= basis.error_bound + 1e-14 * values[0] ** 2


def test_pod_says_what_it_cannot_resolve(session):
    with pytest.warns(OsmoscaleWarning, match="cannot resolve"):
        modes = engine.pod(session, engine.run_solver(session, MODEL, TABLE[:9]), "u", 1e-12).modes
    np.testing.assert_allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-13)


def test_all_zero_snapshots_give_empty_results(session):
    snapshots = engine.run_solver(session, MODEL, [[0.5, 0.0]])
    assert engine.pod(session, snapshots, "u", 1e-3).modes.shape == (0, 200)
    assert engine.ei_greedy(session, snapshots, {"f": cube}, 1e-3)["f"].basis.shape == (0, 200)


def test_one_point_per_check_picks_the_points_of_pymor(session):
    isolate_mpi()  # pyMOR starts MPI on import
    from pymor.algorithms.ei import ei_greedy
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    snapshots = engine.run_solver(session, MODEL, TABLE[4:14])
    ours = engine.ei_greedy(session, snapshots, {"f": cube}, 1e-3, points_per_sweep=1)["f"]
    data = NumpyVectorSpace.from_numpy(np.asfortranarray(ALL[4 * 30 : 14 * 30].T ** 3))
    points, basis, _ = ei_greedy(data, error_norm="sup", rtol=1e-3)
    assert len(points) > 8
    assert ours.sweeps > len(points)
    np.testing.assert_array_equal(ours.points, points)
    np.testing.assert_allclose(ours.basis, basis.to_numpy().T, atol=1e-9)


@pytest.mark.parametrize("cramped", [False, True])
def test_the_reported_errors_are_those_of_all_snapshots(session, cramped, monkeypatch):
    if cramped:  # a first sketch that misses most, and 4 steps at a time
        monkeypatch.setattr(store, "SLAB_BYTES", 8 * 200 * 7)
        monkeypatch.setattr(check, "BATCH", 4)
        monkeypatch.setattr(state, "FIRST_SNAPSHOTS", 3)
        monkeypatch.setattr(state, "FIRST_POINTS", 5)
    functions = {"f": cube, "g": lambda states: (states["u"] - states.previous("u")) * states.parameters[0]}
    interpolants = engine.ei_greedy(session, engine.run_solver(session, MODEL, TABLE[:30]), functions, 1e-4)
    u = ALL[:900].reshape(30, 30, 200)
    changes = np.diff(u, axis=1, prepend=u[:, :1]) * TABLE[:30, :1, None]
    for name, data in {"f": u**3, "g": changes}.items():
        interpolant = interpolants[name]
        errors = [interpolation_errors(interpolant, data.reshape(900, 200), size) for size in interpolant.sizes]
        np.testing.assert_allclose(interpolant.errors, errors, rtol=1e-7)
        assert errors[-1] <= 1e-4
        assert interpolant.sizes[-1] == len(interpolant.points)


def test_each_function_may_have_a_tolerance_of_its_own(session):
    snapshots = engine.run_solver(session, MODEL, TABLE[:9])
    functions = {"f": cube, "g": cube}
    interpolants = engine.ei_greedy(session, snapshots, functions, {"f": 1e-2, "g": 1e-5})
    assert interpolants["g"].errors[-1] <= 1e-5 < interpolants["f"].errors[-1] <= 1e-2
    with pytest.raises(InputError, match="one for each of: f, g"):
        engine.ei_greedy(session, snapshots, functions, {"f": 1e-2})


def test_a_function_of_rank_one_gets_one_point(session):
    functions = {"f": lambda states: np.outer(states["u"].mean(axis=1), np.sin(np.arange(50)))}
    interpolant = engine.ei_greedy(session, engine.run_solver(session, MODEL, TABLE[:9]), functions, 1e-3)["f"]
    assert len(interpolant.points) == 1
    assert interpolant.errors[-1] < 1e-6


def test_the_greedy_stops_at_round_off(session):
    snapshots = engine.run_solver(session, MODEL, TABLE[4:8])
    with pytest.warns(OsmoscaleWarning, match="round-off"):
        points = engine.ei_greedy(session, snapshots, {"f": cube}, 1e-20)["f"].points
    assert len(set(points)) == len(points)


def test_checkpoints_are_reused_only_for_the_same_inputs_and_only_if_whole(session):
    def reduce(table, function=cube):
        snapshots = engine.run_solver(session, MODEL, table)
        interpolant = engine.ei_greedy(session, snapshots, {"f": function}, 1e-3)["f"]
        return engine.pod(session, snapshots, "u", 1e-3).modes, np.array(interpolant.basis)

    first = reduce(TABLE[:12])
    checkpoints = session.folder / "checkpoints"
    before = fingerprint(checkpoints)
    reduce(TABLE[:12])
    assert fingerprint(checkpoints) == before
    matrices = [path for path in before if path.is_file()]
    assert len(matrices) == 4
    for path in matrices:
        path.write_bytes(b"\1" + path.read_bytes()[1:-8])
    np.testing.assert_equal(reduce(TABLE[:12]), first)
    assert not np.array_equal(reduce(TABLE[:12], lambda states: states["u"])[1], first[1])
    assert not any(map(np.array_equal, reduce(TABLE[5:20]), first))


@pytest.mark.parametrize("interrupted", [False, True])
@pytest.mark.parametrize("heights", [(0.0, 0.01), (50.0, 0.01)], ids=["a new feature", "a smaller scale"])
def test_a_change_of_a_function_that_no_probe_sees_still_gives_its_interpolant(
    heights, interrupted, session, monkeypatch
):
    def greedy(height):
        def spiked(states):
            at = np.outer(states.steps == 7, np.arange(200) == 150)
            return states["u"] + height * at * (states.parameters[0] == TABLE[5, 0])

        return engine.ei_greedy(session, snapshots, {"f": spiked}, 1e-4)["f"]

    def saved_unless_done(state):
        if state.is_done:
            raise InterruptedError
        return saved(state)

    snapshots = engine.run_solver(session, MODEL, TABLE[:9])
    saved = interpolation.State.saved
    with monkeypatch.context() as patch, suppress(InterruptedError):
        patch.setattr(interpolation.State, "saved", saved_unless_done if interrupted else saved)
        greedy(heights[0])
    interpolant = greedy(heights[1])
    data = ALL[: 9 * 30].copy()
    data[5 * 30 + 7, 150] += heights[1]
    errors = [interpolation_errors(interpolant, data, size) for size in interpolant.sizes]
    np.testing.assert_allclose(interpolant.errors, errors, rtol=1e-6)
    assert errors[-1] <= 1e-4


@pytest.mark.parametrize("max_points", [None, 3])
def test_a_spike_that_no_sample_sees_is_interpolated(session, max_points):
    def spiked(states):
        at = np.outer(states.steps == 23, np.arange(9000) == 7777) * (states.parameters[0] == TABLE[6, 0])
        return np.tile(states["u"], 45) + 0.01 * at

    snapshots = engine.run_solver(session, MODEL, TABLE[:9])
    interpolant = engine.ei_greedy(session, snapshots, {"f": spiked}, 1e-3, points_per_sweep=max_points)["f"]
    data = np.tile(ALL[: 9 * 30], 45)
    data[6 * 30 + 23, 7777] += 0.01
    assert interpolation_errors(interpolant, data, len(interpolant.points)) <= 1e-3
    if max_points is not None:
        assert len(interpolant.points) <= max_points * (interpolant.sweeps - 1)


def test_round_off_decides_no_tie_between_mirrored_points(session):
    def mirrored(seed):
        wobble = 1 + 1e-13 * np.random.default_rng(seed).standard_normal(3200)
        return lambda states: np.tile(states["u"] ** 3, 16) * wobble

    snapshots = engine.run_solver(session, MODEL, TABLE[:20])
    interpolants = engine.ei_greedy(session, snapshots, {"a": mirrored(1), "b": mirrored(2)}, 1e-4)
    np.testing.assert_array_equal(interpolants["a"].points, interpolants["b"].points)


def test_the_basis_is_that_of_the_function_and_the_data_as_the_greedy_saw_them(session):
    data = ALL[4 * 30 : 9 * 30].reshape(5, 30, 200).copy()
    power = [3]
    snapshots = engine.open_snapshots({"u": data})
    interpolants = engine.ei_greedy(session, snapshots, {"f": lambda s: s["u"] ** power[0]}, 1e-4)
    power[0] = 2
    assert interpolation_errors(interpolants["f"], data.reshape(150, 200) ** 3, len(interpolants["f"].points)) <= 1e-4
    np.testing.assert_allclose(interpolants["f"].vectors(2, 5), interpolants["f"].basis[2:5], atol=1e-12)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(interpolants["f"])).basis, interpolants["f"].basis)
    data[..., np.setdiff1d(np.arange(200), interpolants["f"].points)] *= 1.01
    with pytest.raises(InputError, match="other values"):
        interpolants["f"].vectors(0, 5)


def test_a_function_in_single_precision_has_its_basis(session):
    def blurred(states):
        return states["u"].astype(np.float32) @ kernel

    x = np.linspace(0, 1, 1500)
    centres = np.random.default_rng(0).random((12, 1, 1)) * np.linspace(0, 1, 25)[:, None]
    pulses = np.exp(-(((x - centres) / 0.15) ** 2))
    kernel = np.float32(np.exp(-30 * np.abs(x[:, None] - x)) / len(x))
    interpolant = engine.ei_greedy(session, engine.open_snapshots({"u": pulses}), {"f": blurred}, 3e-5)["f"]
    assert interpolation_errors(interpolant, pulses.reshape(300, -1) @ kernel, len(interpolant.points)) <= 3e-5


def test_a_small_change_of_the_data_is_refused_where_it_exceeds_the_tolerance(session):
    data = ALL[4 * 30 : 9 * 30].reshape(5, 30, 200).copy()
    interpolant = engine.ei_greedy(session, engine.open_snapshots({"u": data}), {"f": cube}, 1e-9)["f"]
    data *= 1 + 1e-7 * np.random.default_rng(0).standard_normal(data.shape)
    with pytest.raises(InputError, match="other values"):
        interpolant.vectors(0, len(interpolant.points))


def test_a_sketch_that_sees_only_the_tails_of_pulses_leaves_no_huge_basis_vector(session):
    centres = np.random.default_rng(3).random((60, 1, 1))
    pulses = np.exp(-(((np.linspace(0, 1, 20_000) - centres) / 3e-4) ** 2))
    snapshots = engine.open_snapshots({"u": pulses})
    interpolants = engine.ei_greedy(session, snapshots, {"f": lambda s: s["u"]}, np.float32(1e-6))
    assert interpolation_errors(interpolants["f"], pulses[:, 0], len(interpolants["f"].points)) <= 1e-6
    assert np.abs(interpolants["f"].basis).max() <= 16


@pytest.mark.long
def test_a_stop_between_two_functions_checkpoints_changes_nothing(session, monkeypatch):
    def stopping(state):
        if next(calls) % 3 == 1:
            raise InterruptedError
        return saved(state)

    monkeypatch.setattr(state, "FIRST_SNAPSHOTS", 3)
    snapshots = engine.run_solver(session, MODEL, TABLE[:30])
    functions = {"f": cube, "g": lambda states: np.tile(np.sin(30 * states["u"]), 9)}
    expected = engine.ei_greedy(session, snapshots, functions, 1e-4)
    interpolants = None
    shutil.rmtree(session.folder / "checkpoints")
    saved = state.State.saved
    calls = itertools.count()
    monkeypatch.setattr(state.State, "saved", stopping)
    while not interpolants:
        with suppress(InterruptedError):
            interpolants = engine.ei_greedy(session, snapshots, functions, 1e-4)
    for name in functions:
        np.testing.assert_array_equal(interpolants[name].points, expected[name].points)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda s: s["v"], "no field 'v'"),
        (lambda s: s["u"][0], "one row per step"),
        (lambda s: s["u"] + np.inf, "not finite"),
        (lambda s: s["u"] + np.random.default_rng().random(), "other values"),
        (lambda s: np.ma.log(s["u"] - 0.1), "not finite"),
    ],
)
def test_a_bad_function_is_named(session, function, words):
    with pytest.raises(InputError, match=words):
        engine.ei_greedy(session, engine.run_solver(session, MODEL, TABLE[:5]), {"f": function}, 1e-3)
