"""A store apart from the campaign folder."""

import json
import shutil
import sys
from collections import Counter

import pytest
from support import DATA, TINY, Waves, fingerprint, summary, toml

import osmoscale
from osmoscale import FormatError, InputError, OsmoscaleError, engine

pytestmark = pytest.mark.usefixtures("no_report")


def solve(folder, client, store=None):
    """Return the snapshots of two waves, which are solved unless the folder's store has them."""
    with engine.Session(folder, client, store=store) as session:
        return engine.run_solver(session, Waves(), [[0.5, 0.1], [0.2, 0.1]])


def test_a_folder_remembers_its_store_and_follows_it_when_it_moves(client, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert solve("run", client, "scratch").solved == 2
    assert not list((tmp_path / "run").glob("*.zarr"))
    monkeypatch.chdir(tmp_path / "run")
    assert solve(".", client).reused == 2
    assert "2 intact" in cli("verify", ".")[1]

    for other in (tmp_path / "elsewhere", "."):
        with pytest.raises(InputError, match=r"keeps its trajectories in .*scratch"):
            solve(".", client, other)
    shutil.move(tmp_path / "scratch", tmp_path / "moved")
    assert solve(".", client, tmp_path / "moved").reused == 2
    assert solve(".", client).reused == 2
    shutil.move(tmp_path / "moved" / "snapshots.zarr", ".")
    assert solve(".", client, "../run").reused == 2
    assert not (tmp_path / "run" / "store.json").exists()


def test_trajectories_in_the_campaign_folder_are_not_left_behind(client, tmp_path):
    solve(tmp_path / "run", client)
    before = fingerprint(tmp_path)
    with pytest.raises(InputError, match="first copy"):
        solve(tmp_path / "run", client, tmp_path / "scratch")
    assert fingerprint(tmp_path) == before


def test_two_folders_cannot_work_in_one_store_at_once(client, tmp_path):
    with (
        engine.Session(tmp_path / "a", client, store=tmp_path / "store"),
        pytest.raises(OsmoscaleError, match=r"Another driver .* is working in .*store"),
    ):
        solve(tmp_path / "b", client, tmp_path / "store")
    assert solve(tmp_path / "b", client, tmp_path / "store").solved == 2


def test_the_stored_pointer_is_read_and_a_bad_one_is_named(client, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(DATA)  # the kept pointer names the folder format-1
    pointer = tmp_path / "store.json"
    shutil.copy(DATA / "store-1.json", pointer)
    assert "2 intact" in cli("verify", tmp_path)[1]
    for content, words in [("{", "damaged"), (json.dumps({"format_version": 2}), "newer")]:
        pointer.write_text(content)
        with pytest.raises(FormatError, match=words):
            solve(tmp_path, client)


def test_a_bucket_is_no_campaign_folder(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("train", "--out", "s3://bucket/run")
    assert status == 2
    assert "--store" in err
    assert not list(tmp_path.iterdir())


def note_reads(folder):
    """From now on, list the records under `folder` that this process opens."""
    paths = sys.__dict__.setdefault("records_read", [])  # in `sys`, where a later call on a worker finds them

    def hook(event, arguments):
        if event != "open":
            return
        path = str(arguments[0])
        if path.startswith(folder) and path.endswith(".json") and "/records/" in path:
            paths.append(path)

    sys.addaudithook(hook)


@pytest.mark.parametrize("settings", [["validation.count=3"], ["reduction.target_error=0.05"]])
@pytest.mark.long
def test_resuming_reads_each_record_once_and_on_the_workers(settings, client, tmp_path):
    arguments = toml(tmp_path, TINY), tmp_path / "run", client
    osmoscale.train(*arguments, overrides=settings, store=tmp_path / "store")
    note_reads(str(tmp_path))
    client.run(note_reads, str(tmp_path))
    osmoscale.train(*arguments, overrides=settings)
    on_workers = client.run(lambda: __import__("sys").records_read).values()
    reads = Counter(path for paths in on_workers for path in paths if path.startswith(str(tmp_path)))
    assert reads == Counter(map(str, tmp_path.glob("store/*.zarr/records/*.json")))
    assert len(reads) >= 19
    assert not sys.records_read
    assert summary(tmp_path / "run")["trajectories"]["solved"] == 0
