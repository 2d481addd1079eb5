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
from osmoscale.engine.storage.checkpoints import WideMatrix, get_noted, put_noted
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


def test_a_wide_matrix_is_read_in_checked_pieces(objects, monkeypatch):
    monkeypatch.setattr(checkpoints, "REQUEST_BYTES", 2**20)
    monkeypatch.setattr(bucket, "PART_BYTES", 10 * 2**20)  # so that it goes up in parts
    values = np.random.default_rng(0).random((50, 30_000))
    blocks = [values[:, start : start + checkpoints.WIDTH] for start in range(0, 30_000, checkpoints.WIDTH)]
    matrix = WideMatrix.put(objects, "m", *values.shape, blocks)
    for rows in (slice(None), slice(3, 9), slice(49, 99)):
        np.testing.assert_array_equal(matrix.read(rows), values[rows])

    whole = bytes(objects.get("m"))
    for content in (whole[:-9] + b"x" + whole[-8:], whole[:1000]):
        objects.put("m", [content])
        with pytest.raises(DamageError):
            WideMatrix(objects, "m", *values.shape, matrix.checksums).read()
    if objects.is_remote:  # what was read twice is not fetched again
        np.testing.assert_array_equal(matrix.read(), values)


def test_a_checkpoint_under_another_name_is_damage(objects):
    put_noted(objects, "a", np.eye(3)[:2], word="x")
    matrix, note = get_noted(objects, "a")
    assert matrix.tolist() == [[1, 0, 0], [0, 1, 0]] and note["word"] == "x"
    objects.put("b", [objects.get("a")])
    with pytest.raises(DamageError):
        get_noted(objects, "b")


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
