"""A folder and a bucket behave alike."""

import shutil
import socket
import textwrap
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT, TINY, Waves, toml
from support.s3 import BUCKET, KEY, SECRET, running_s3
from support.s3_proxy import error, proxy_for

from osmoscale import engine
from osmoscale.engine.execution import lease
from osmoscale.engine.storage import bucket, checkpoints
from osmoscale.engine.storage.chunks import ChunkFormat
from osmoscale.engine.storage.location import objects_at
from osmoscale.engine.storage.objects import MissingError
from osmoscale.errors import DamageError, InputError, OsmoscaleError


@pytest.fixture(scope="module")
def server():
    """Yield an S3 server, which the tests of this module share."""
    with running_s3() as server:
        yield server


@pytest.fixture
def s3(server, monkeypatch):
    """Return the URL of a new prefix with awkward characters in its name, and put the keys into the environment."""
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(bucket.Bucket, "lag", 0.0)
    return f"s3://{BUCKET}/{uuid.uuid4().hex}/a b+ü"


@pytest.fixture(params=["folder", "bucket"])
def objects(request, tmp_path):
    """Return an empty place for objects: once a folder, and once a bucket."""
    return objects_at(tmp_path / "new" if request.param == "folder" else request.getfixturevalue("s3"))


def test_put_get_list_delete(objects):
    assert objects.list() == objects.list("a/b") == set()
    objects.put("a/b/c", [b"012", np.frombuffer(b"3456", np.uint8).data])
    objects.put("a/.d", [b"old"])
    objects.put("a/.d", [b"new"])
    assert objects.list() == {"a"}
    assert objects.list("a") == {"b", ".d"}
    assert objects.list("a/b") == {"c"}
    for span, content in [(None, b"0123456"), (range(2, 4), b"23"), (range(5, 99), b"56")]:
        assert bytes(objects.get("a/b/c", span)) == content
    assert bytes(objects.get("a/.d")) == b"new"
    objects.delete(["a/b/c", "a/never"])
    with pytest.raises(MissingError, match="a/b/c"):
        objects.get("a/b/c")


def test_a_put_that_fails_leaves_the_old_object(objects):
    objects.put("a", [b"old"])
    with pytest.raises(ZeroDivisionError):
        objects.put("a", (bytes([1 // n]) for n in (1, 0)))
    assert bytes(objects.get("a")) == b"old"
    assert objects.list() == {"a"}


def test_one_of_many_creates_an_object(objects):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: objects.create("x/y", bytes([n])), range(8)))
    assert sum(won) == 1
    assert bytes(objects.get("x/y")) == bytes([won.index(True)])


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("piece", [None, 70])
def test_a_chunk_gives_any_places_and_shows_any_damage(objects, precision, piece):
    chunk = ChunkFormat((3, 2, 300), precision, piece)
    rng = np.random.default_rng(0)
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
        exit_status, _, err = cli("train", toml(tmp_path, TINY), "--out", tmp_path / "run", "--store", store or s3)
    assert exit_status == status
    assert words in err
    assert err.partition("Error: ")[2].count("\n") == 1
    assert KEY not in err
    assert SECRET not in err
    assert not (tmp_path / "run").exists()


def test_a_job_script_holds_no_keys_and_needs_no_shared_folder(s3, cli, tmp_path):
    settings = shutil.copy(toml(tmp_path, "jobs = 2"), tmp_path / "slurm.toml")
    status, script, _ = cli("train", "--out", tmp_path / "run", "--store", s3, "--cluster", settings, "--dry-run")
    assert status == 0
    assert '--output="/dev/null"' in script
    assert not any(word in script for word in (KEY, SECRET, ".keys-"))


@pytest.fixture
def proxy(server, s3, monkeypatch):
    """Yield a proxy through which all requests for the bucket go."""
    with proxy_for(server) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        yield proxy


def once(answer, applies):
    """Return a hook for the proxy that gives `answer` to the first request for which `applies` holds."""
    answers = [answer]

    def hook(*request):
        return answers.pop() if answers and applies(*request) else None

    return hook


def test_an_upload_may_take_longer_than_a_stall(proxy, s3, monkeypatch):
    monkeypatch.setattr(bucket, "STALL_SECONDS", 0.3)
    proxy.rate = 2**20
    objects_at(s3).hasty().put("a", [bytes(2**20)])
    assert len(objects_at(s3).get("a")) == 2**20


def test_the_user_s_proxy_is_used(server, proxy, s3, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.environment["AWS_ENDPOINT_URL"])
    monkeypatch.setenv("AWS_PROXY_URL", proxy.url)
    objects_at(s3).put("a", [b"1"])
    assert [method for method, _ in proxy.requests] == ["PUT"]


@pytest.mark.parametrize("code", ["RequestTimeout", "IncompleteBody"])
def test_a_400_that_passes_is_tried_again(code, proxy, s3):
    proxy.before = once(error(400, code), lambda *_: True)
    objects_at(s3).put("a", [b"1"])
    assert bytes(objects_at(s3).get("a")) == b"1"


def test_the_time_for_retries_counts_from_the_first_failure(proxy, s3):
    def after_a_long_wait(*_):
        time.sleep(0.6)
        return True

    proxy.before = once(error(503, "SlowDown"), after_a_long_wait)
    bucket.Bucket(BUCKET, uuid.uuid4().hex, outage=0.3).put("a", [b"1"])
    assert len(proxy.requests) == 2


def test_a_part_that_fails_is_sent_again_alone(proxy, s3, monkeypatch):
    monkeypatch.setattr(bucket, "PART_BYTES", 10 * 2**20)
    proxy.before = once(error(503, "SlowDown"), lambda _, target, __: "partNumber=3" in target)
    objects_at(s3).put("a", [bytes(12 * 2**20)])
    assert sum("partNumber" in target for _, target in proxy.requests) == 4
    assert len(objects_at(s3).get("a")) == 12 * 2**20


def test_a_403_for_a_missing_key_is_told_from_one_for_a_key_that_is_there(proxy, s3):
    objects = objects_at(s3)
    for key in ("r/1", "r/10", "r/3"):
        objects.put(key, [b"1"])
    proxy.after = lambda _, status: error(403, "AccessDenied") if status == 404 else None
    for key in ("r/2", "r/4", "top"):
        with pytest.raises(MissingError):
            objects.get(key)
    proxy.before = lambda _, target, __: None if "list-type" in target else error(403, "AccessDenied")
    with pytest.raises(InputError, match="They need to list, read"):
        objects.get("r/3")


def test_a_server_without_bulk_delete(proxy, s3):
    objects = objects_at(s3)
    proxy.before = lambda method, *_: error(400, "InvalidArgument") if method == "POST" else None
    objects.put("a", [b"1"])
    objects.put("b", [b"1"])
    objects.delete(["a", "never"])
    assert objects.list() == {"b"}


DENIED = b"<DeleteResult><Error><Key>KEY</Key><Code>AccessDenied</Code><Message>No</Message></Error></DeleteResult>"


@pytest.mark.parametrize(
    ("method", "answer", "words"),
    [
        ("POST", (200, DENIED), "They need to list, read, write and delete"),
        ("GET", error(403, "RequestTimeTooSkewed"), "The clock of"),
        ("PUT", error(400, "ExpiredToken"), "have expired"),
    ],
)
def test_a_refusal_is_given_its_true_cause_before_any_work(method, answer, words, proxy, s3, tmp_path):
    def refuse(request_method, _, body):
        if request_method != method:
            return None
        status, content = answer
        key = body.partition(b"<Key>")[2].partition(b"</Key>")[0]
        return status, content.replace(b"KEY", key)

    proxy.before = refuse
    with pytest.raises(OsmoscaleError, match=words), engine.Session(tmp_path / "run", store=s3):
        pass
    assert not (tmp_path / "run").exists()


def test_the_lease_of_a_bucket_beats_ever_more_rarely(proxy, s3, monkeypatch):
    monkeypatch.setattr(lease, "BEAT", 0.02)
    monkeypatch.setattr(lease, "SLOWING", 1.0)
    with lease.Lease(objects_at(s3)) as held:
        time.sleep(1.5)
        held.confirm()
    methods = [method for method, _ in proxy.requests]
    assert 3 <= methods.count("PUT") <= 9 < methods.count("GET")


def test_the_manual_s_lines_open_a_store_in_a_bucket(s3, tmp_path):
    import obstore
    import xarray
    import zarr

    url = f"s3://{BUCKET}/{uuid.uuid4().hex}"
    with engine.Session(tmp_path, engine.Cluster(workers=1), store=url) as session:
        engine.run_solver(session, Waves(), [[0.1, 0.2]])
    lines = (ROOT / "docs" / "storage.md").read_text().split("xarray reads a store")[1].split("\n\n")[1]
    names = {"obstore": obstore, "xarray": xarray, "zarr": zarr}
    exec(textwrap.dedent(lines).replace("s3://campaigns/big", url), names)
    np.testing.assert_array_equal(names["dataset"].u[0], Waves().exact(0.1, 0.2))
