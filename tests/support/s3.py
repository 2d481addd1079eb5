"""A real S3 server (SeaweedFS) on loopback, with static keys and no telemetry."""

import json
import os
import random
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from obstore.exceptions import BaseError
from obstore.store import S3Store

from support import listening, require, wait_for

BUCKET = "campaigns"
KEY = "AKIAOSMOSCALETEST"
SECRET = "s3cr3t-of-the-tests"
SERVICES = ("master", "volume", "filer", "s3")
WEED = Path(sys.prefix) / "seaweedfs" / "bin" / "weed"


def _free_ports():
    """Return a port for each service, which also takes that plus 10,000.

    All lie below those that the system hands out.
    """
    while True:
        ports = random.SystemRandom().sample(range(12_000, 22_000), len(SERVICES))
        with suppress(OSError), ExitStack() as stack:
            for port in [*ports, *(port + 10_000 for port in ports)]:
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return dict(zip(SERVICES, ports))


class Server:
    """A server that keeps its data in `folder`, also when it is killed. `environment` holds what a client needs."""

    def __init__(self, folder):
        self._folder = folder
        self._ports = _free_ports()
        self._process = None
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._ports['s3']}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
        }
        identity = {
            "name": "tests",
            "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        reader = {"name": "reader", "credentials": [{"accessKey": "reader", "secretKey": SECRET}]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity, reader | {"actions": ["Read", "List"]}]}))

    def client(self, prefix=None):
        """Return a client of the bucket, or of a prefix in it, that never retries."""
        return S3Store(
            BUCKET,
            prefix=prefix,
            endpoint=self.environment["AWS_ENDPOINT_URL"],
            access_key_id=KEY,
            secret_access_key=SECRET,
            client_options={"allow_http": True},
            retry_config={"max_retries": 0},
        )

    def start(self):
        """Start the server, wait until it takes objects, and assert that it listens on loopback alone."""
        command = [
            WEED,
            *("server", f"-dir={self._folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
            *("-master.volumeSizeLimitMB=1024", "-volume.max=50", "-master.electionTimeout=1s"),
            *("-s3", f"-s3.config={self._folder / 's3.json'}", "-s3.port.iceberg=0"),
            *(f"-{service}.port={port}" for service, port in self._ports.items()),
            *(f"-{service}.localSocket={self._folder / service}.socket" for service in ("filer", "s3")),
        ]
        with (self._folder / "log").open("a") as log:
            self._process = subprocess.Popen(
                command, cwd=self._folder, env=os.environ | {"TMPDIR": str(self._folder)}, stdout=log, stderr=log
            )
        wait_for(self._takes_objects)
        assert {address.ip for address in listening([psutil.Process(self._process.pid)])} == {"127.0.0.1"}

    def _takes_objects(self):
        """Tell whether uploads succeed. It fails with the server's log if that has ended."""
        assert self._process.poll() is None, (self._folder / "log").read_text()
        with suppress(BaseError, OSError):
            self.client().put("ready", bytes(4096))  # the first upload makes the bucket
            self.client().put("ready", bytes(4096))  # and the second waits out the master's warm-up
            return True
        return False

    def kill(self):
        """End the server as a crash would. It can be started again."""
        self._process.kill()
        self._process.wait()
        for service, port in self._ports.items():  # it leaves these, whatever TMPDIR says
            Path(f"/tmp/seaweedfs-{service}-grpc-{port + 10_000}.sock").unlink(missing_ok=True)


@contextmanager
def running_s3():
    """Yield a running server with a scratch folder, or skip the test if none is installed."""
    if not WEED.exists():
        require("No S3 server. `make test` installs one if it finds micromamba, mamba or conda.")
    with tempfile.TemporaryDirectory(prefix="s3-") as folder:
        server = Server(Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.kill()
