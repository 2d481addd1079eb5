"""Cluster nodes on one machine: each has its own host name, and its own network client of a shared folder.

The client is sshfs, joined to an SFTP server by a socket pair, so no port is opened. Like NFS it remembers
for half a minute that a name was missing, and for some seconds what a folder or file held. Its locks stay on the node.
"""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support import wait_for

SFTP_SERVER = "/usr/lib/openssh/sftp-server"


def obstacle():
    """Return why nodes cannot be made here, or None if they can."""
    if not all(map(shutil.which, ("sshfs", SFTP_SERVER, "unshare", "nsenter"))):
        return "sshfs is not installed (Debian: sshfs openssh-sftp-server fuse3)"
    if os.geteuid() or not os.path.exists("/dev/fuse"):
        return "separate nodes need root and /dev/fuse"
    return None


@contextmanager
def node(name, folder, backing=None, remember=30, cache=5):
    """Yield the words to put before a command that is to run on the node.

    There, `folder` shows the shared folder `backing`; without one, it is empty and cannot be written.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:

        def daemon(*command, **options):
            process = subprocess.Popen(command, **options)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        # This process holds the node's namespaces, and prints a line once they exist.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        keeper = daemon("unshare", "--mount", "--uts", "sh", "-c", "echo; exec cat", **pipes)
        stack.enter_context(keeper.stdin)
        stack.enter_context(keeper.stdout).readline()
        prefix = ["nsenter", f"--target={keeper.pid}", "--mount", "--uts"]

        hosts = stack.enter_context(tempfile.NamedTemporaryFile("w"))
        print(f"127.0.0.1 localhost {name}", file=hosts, flush=True)  # so that no name server is asked
        subprocess.run([*prefix, "mount", "--bind", hosts.name, "/etc/hosts"], check=True)
        subprocess.run([*prefix, "hostname", name], check=True)

        if backing is None:
            subprocess.run([*prefix, "mount", "-t", "tmpfs", "-o", "ro", "none", folder], check=True)
        else:
            backing.mkdir(parents=True, exist_ok=True)
            ours, theirs = socket.socketpair()
            options = f"passive,negative_timeout={remember},entry_timeout={cache},dcache_timeout={cache}"
            with ours, theirs:
                daemon(SFTP_SERVER, stdin=theirs, stdout=theirs)
                daemon(*prefix, "sshfs", "-f", "-o", options, f":{backing}", folder, stdin=ours, stdout=ours)
            wait_for(lambda: f":{backing} " in Path(f"/proc/{keeper.pid}/mounts").read_text())
        yield prefix
