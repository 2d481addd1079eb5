"""The snapshot store: what it holds, how it grows, and what it does about damage and bad models."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from support import Waves, fingerprint

from osmoscale import FormatError, InputError, OsmoscaleError, SolveError, engine
from osmoscale.engine.storage import store
from osmoscale.errors import DamageError

MODEL = Waves()
BOX = [[0.1, 1.0], [0.001, 0.1]]


@pytest.mark.parametrize("slab_bytes", [2**24, 8 * 200 * 7])
def test_xarray_reads_what_the_solver_gave(session, slab_bytes, monkeypatch):
    monkeypatch.setattr(store, "SLAB_BYTES", slab_bytes)
    table = [[0.5, 0.2], [0.1, 0.0]]
    snapshots = engine.run_solver(session, MODEL, table)
    data = xarray.open_zarr(session.folder / "snapshots.zarr")
    assert data.u.dims == ("trajectory", "time", "node")
    np.testing.assert_array_equal(data.u, [MODEL.exact(*row) for row in table])
    np.testing.assert_array_equal(data.parameters.sel(parameter="width"), [0.2, 0.0])
    np.testing.assert_array_equal(np.vstack([states["u"] for states in snapshots.blocks(0)]), data.u[0])


def test_growing_solves_only_what_is_new(session):
    engine.run_solver(session, MODEL, engine.sample(BOX, "grid", 3))
    table = np.nextafter(engine.sample(BOX, "grid", 5), 2)
    grown = engine.run_solver(session, MODEL, np.vstack([table, table[:2]]))
    assert (len(grown), grown.solved, grown.reused) == (25, 16, 9)
    for index, row in enumerate(table):
        np.testing.assert_allclose(grown.read(index, "u"), MODEL.exact(*row), atol=1e-14)
    assert engine.run_solver(session, MODEL, table[3:4]).reused == 1
    assert xarray.open_zarr(session.folder / "snapshots.zarr").sizes["trajectory"] == 25


def test_tiny_parameters_are_told_apart(session):
    assert len(engine.run_solver(session, MODEL, [[1e-20, 0.1], [2e-20, 0.1], [1.0, 0.1]])) == 3


def flip(path):
    """Flip one bit in the middle of a file."""
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: (path / "u/c.1.0.0").unlink(),
    "cut": lambda path: (path / "u/c.1.0.0").write_bytes((path / "u/c.1.0.0").read_bytes()[:999]),
    "empty": lambda path: (path / "u/c.1.0.0").write_bytes(b""),
    "altered": lambda path: flip(path / "u/c.1.0.0"),
    "another's": lambda path: shutil.copy(path / "u/c.0.0.0", path / "u/c.1.0.0"),
    "record": lambda path: flip(path / "records/1.json"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_never_read_but_listed_and_solved_again(kind, session, cli):
    table = engine.sample(BOX, "grid", 2)
    snapshots = engine.run_solver(session, MODEL, table)
    DAMAGE[kind](session.folder / "snapshots.zarr")
    with pytest.raises(DamageError):
        reader = engine.open_snapshots(session.folder) if kind == "record" else snapshots
        reader.read(1, "u")
    status, out, _ = cli("verify", session.folder)
    assert status == 1
    assert "trajectory 1:" in out
    assert "3 intact" in out
    again = engine.run_solver(session, MODEL, table)
    assert (again.solved, again.reused) == (1, 3)
    np.testing.assert_array_equal(again.read(1, "u"), MODEL.exact(*table[1]))
    assert cli("verify", session.folder)[0] == 0


@pytest.mark.parametrize("name", ["parameters/c.0.0", "u/zarr.json", "zarr.json"])
def test_damaged_metadata_is_rebuilt_without_solving(name, session, cli):
    table = engine.sample(BOX, "grid", 2)
    path = session.folder / "snapshots.zarr"
    engine.run_solver(session, MODEL, table)
    (path / name).write_bytes(b"{")
    assert cli("verify", session.folder)[0] != 0
    assert engine.run_solver(session, MODEL, table).solved == 0
    np.testing.assert_array_equal(xarray.open_zarr(path).parameters, table)


def test_another_model_or_a_newer_format_is_refused(session):
    engine.run_solver(session, MODEL, [[0.5, 0.1]])
    path = session.folder / "snapshots.zarr"
    before = fingerprint(path)
    with pytest.raises(InputError, match="other settings"):
        engine.run_solver(session, Waves(steps=5), [[0.5, 0.1]])
    assert fingerprint(path) == before
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["osmoscale"]["format_version"] = store.FORMAT_VERSION + 1
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(FormatError, match="newer"):
        engine.run_solver(session, MODEL, [[0.5, 0.1]])


def test_a_failed_solve_is_recorded_and_the_others_finish(session):
    table = [[0.2, 0.1], [-1.0, 0.1], [0.4, 0.1]]
    with pytest.raises(SolveError, match=r"speed=-1 width=0.1\), step 3: it went backwards"):
        engine.run_solver(session, MODEL, table)
    rest = engine.run_solver(session, MODEL, table, skip_failed=True)
    assert (rest.rows, rest.reused, rest.failures[0]["trajectory"]) == ([0, 2], 2, 1)


def test_a_full_disk_gives_a_clear_message_and_a_store_that_resumes(client, tmp_path, monkeypatch):
    mount = ["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", str(tmp_path)]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        table = engine.sample(BOX, "grid", 4)
        with pytest.raises(InputError, match="free"), engine.Session(tmp_path, client) as session:
            engine.run_solver(session, MODEL, table)
        monkeypatch.setattr("osmoscale.engine.storage.folder.Folder.free_bytes", lambda _: 10**12)  # as under a quota
        with pytest.raises(OsmoscaleError, match="is full"), engine.Session(tmp_path, client) as session:
            engine.run_solver(session, MODEL, table)
        subprocess.run(["mount", "-o", "remount,size=9m", str(tmp_path)], check=True)
        with engine.Session(tmp_path, client) as session:
            snapshots = engine.run_solver(session, MODEL, table)
        assert snapshots.reused > 0
        assert snapshots.solved > 0
        np.testing.assert_array_equal([snapshots.read(i, "u") for i in range(16)], [MODEL.exact(*row) for row in table])
    finally:
        subprocess.run(["umount", "--lazy", str(tmp_path)], check=True)


def yielding(*states):
    """Return a model's `solver` method, whose solves all yield those states."""
    return lambda: lambda parameters: iter(states)


GOOD = {
    "parameter_names": ["a"],
    "fields": {"u": {"time": 1, "node": 2}},
    "solver": yielding({"u": np.ones(2)}),
}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"solver": 3}, "'solver' must be a method"),
        ({"parameter_names": "ab"}, "'parameter_names'"),
        ({"fields": {"u": (1, 2)}}, "dimension names"),
        ({"fields": {"../u": {"time": 1}}}, "cannot name"),
        ({"fields": {"u": {"time": 1}, "v": {"time": 2}}}, "sizes 1 and 2"),
        ({"settings": {"a": object()}}, "JSON"),
        ({"mesh": (x for x in ())}, "cannot be sent"),
        ({"solver": yielding(np.ones(2))}, "dict of fields"),
        ({"solver": yielding({"w": np.ones(2)})}, "undeclared field 'w'"),
        ({"solver": yielding({"u": np.ones(3)})}, r"shape \(3,\)"),
        ({"solver": yielding({"u": np.ones(2) * 1j})}, "real values"),
        ({"solver": yielding()}, "0 steps"),
        ({"solver": yielding(*[{"u": np.ones(2)}] * 2)}, "more than"),
    ],
)
def test_the_check_of_a_model_names_what_is_wrong(change, words):
    engine.check_model(SimpleNamespace(**GOOD), [1.0])
    with pytest.raises(InputError, match=words):
        engine.check_model(SimpleNamespace(**GOOD | change), [1.0])
