"""A folder and a bucket behave alike."""

import shutil
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import TINY, toml
from support.s3 import BUCKET, KEY, SECRET, running_s3

from osmoscale.engine.storage import bucket, checkpoints
from osmoscale.engine.storage.chunks import ChunkFormat
from osmoscale.engine.storage.location import objects_at
from osmoscale.engine.storage.objects import MissingError
from osmoscale.errors import DamageError


@pytest.fixture(scope="module")
def server():
    with running_s3() as server:
        yield server


@pytest.fixture
def s3(server, monkeypatch):
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(bucket.Bucket, "lag", 0.0)
    return f"s3://{BUCKET}/{uuid.uuid4().hex}/a b+ü"


@pytest.fixture(params=["folder", "bucket"])
def objects(request, tmp_path):
    return objects_at(tmp_path / "new" if request.param == "folder" else request.getfixturevalue("s3"))


def test_put_get_list_delete(objects):
    assert objects.list() == objects.list("a/b") == set()
    objects.put("a/b/c", [b"012", np.frombuffer(b"3456", np.uint8).data])
    objects.put("a/.d", [b"old"])
    objects.put("a/.d", [b"new"])
    assert (objects.list(), objects.list("a"), objects.list("a/b")) == ({"a"}, {"b", ".d"}, {"c"})
    assert [bytes(objects.get("a/b/c", span)) for span in (None, range(2, 4), range(5, 99))] == [
        b"0123456",
        b"23",
        b"56",
    ]
    assert bytes(objects.get("a/.d")) == b"new"
    objects.delete(["a/b/c", "a/never"])
    with pytest.raises(MissingError, match="a/b/c"):
        objects.get("a/b/c")


def test_a_put_that_fails_leaves_the_old_object(objects):
    objects.put("a", [b"old"])
    with pytest.raises(ZeroDivisionError):
        objects.put("a", (bytes([1 // n]) for n in (1, 0)))
    assert bytes(objects.get("a")) == b"old" and objects.list() == {"a"}


def test_one_of_many_creates_an_object(objects):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: objects.create("x/y", bytes([n])), range(8)))
    assert sum(won) == 1 and bytes(objects.get("x/y")) == bytes([won.index(True)])


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("piece", [None, 70])
def test_a_chunk_gives_any_places_and_shows_any_damage(objects, precision, piece):
    chunk, rng = ChunkFormat((3, 2, 300), precision, piece), np.random.default_rng(0)
    values = rng.random(chunk.shape, dtype=np.float32).astype(float)
    checksum = chunk.put(objects, "c", values)
    for places in (None, np.array([0, 69, 70, 299]), np.arange(60, 215)):
        expected = values if places is None else values[..., places]
        np.testing.assert_array_equal(chunk.get(objects, "c", checksum, places), expected)

    whole = bytes(objects.get("c"))
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in (0, 9, 81, 90, 200, len(whole) - 1)]
    for content in (*flipped, whole[:50], whole[:-1]):
        objects.put("c", [content])
        with pytest.raises(DamageError):
            chunk.get(objects, "c", checksum)
    chunk.put(objects, "c", values[::-1])
    with pytest.raises(DamageError, match="other data"):
        chunk.get(objects, "c", checksum, np.array([5]))


def test_an_object_goes_up_in_parts(objects, monkeypatch):
    monkeypatch.setattr(bucket, "PART_BYTES", 10 * 2**20)
    values = np.random.default_rng(0).random((50, 30_000))
    checkpoints.save(objects, "m", {"values": values})
    np.testing.assert_array_equal(checkpoints.load(objects, "m")["values"], values)


def test_a_checkpoint_under_another_name_is_damage(objects):
    content = {"odd": np.arange(3, dtype=np.int8), "matrix": np.eye(3)[:2].T, "none": np.empty((0, 2)), "word": "x"}
    checkpoints.save(objects, "a", content)
    np.testing.assert_equal(checkpoints.find(objects, "a"), content)
    objects.put("b", [objects.get("a")])
    with pytest.raises(DamageError):
        checkpoints.load(objects, "b")
    assert checkpoints.find(objects, "b") == {}


@pytest.mark.parametrize(
    ("store", "variables", "status", "words"),
    [
        ("s3://nowhere/a", {}, 2, "has no bucket 'nowhere'"),
        (None, {"AWS_ACCESS_KEY_ID": "stranger"}, 2, "rejects the keys (InvalidAccessKeyId)"),
        (None, {"AWS_SECRET_ACCESS_KEY": "misspelt"}, 2, "rejects the keys (SignatureDoesNotMatch)"),
        (None, {"AWS_ACCESS_KEY_ID": "reader"}, 2, "They need to list, read, write and delete"),
        (None, {"AWS_ENDPOINT_URL": "http://{secret}@127.0.0.1:{closed}"}, 1, "does not answer"),
        (None, {"AWS_ENDPOINT_URL": "127.0.0.1:{closed}"}, 2, "AWS_ENDPOINT_URL must be"),
        (f"s3://{KEY}:{SECRET}@{BUCKET}/a", {}, 2, "go in the environment"),
        (None, {"AWS_ACCESS_KEY_ID": KEY + "\r"}, 2, "AWS_ACCESS_KEY_ID holds a line break"),
        ("s3://", {}, 2, "s3://bucket/prefix"),
        ("gs://bucket", {}, 2, "not gs://"),
    ],
)
def test_a_wrong_store_is_named_before_any_work(store, variables, status, words, s3, cli, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name, value in variables.items():
            monkeypatch.setenv(name, value.format(secret=SECRET, closed=closed.getsockname()[1]))
        found, _, err = cli("train", toml(tmp_path, TINY), "--out", tmp_path / "run", "--store", store or s3)
    assert found == status and words in err and err.partition("Error: ")[2].count("\n") == 1
    assert KEY not in err and SECRET not in err and not (tmp_path / "run").exists()


def test_a_job_script_holds_no_keys_and_needs_no_shared_folder(s3, cli, tmp_path):
    settings = shutil.copy(toml(tmp_path, "jobs = 2"), tmp_path / "slurm.toml")
    status, script, _ = cli("train", "--out", tmp_path / "run", "--store", s3, "--cluster", settings, "--dry-run")
    assert status == 0 and '--output="/dev/null"' in script
    assert not any(word in script for word in (KEY, SECRET, ".keys-"))
