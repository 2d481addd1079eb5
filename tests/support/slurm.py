"""A real SLURM with two nodes on loopback, in a scratch folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

CONFIGURATION = """\
ClusterName=osmoscale
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=2000
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
MailProg=/bin/true
NodeName=a NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2 RealMemory=8000
NodeName=b NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2 RealMemory=8000
PartitionName=debug Nodes=a,b Default=YES State=UP
PartitionName=secret Nodes=a,b Hidden=YES State=UP
"""


def obstacle():
    """Return why SLURM cannot be started here, or None if it can."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged", "mungekey"))):
        return "SLURM is not installed (Debian: slurmctld slurmd slurm-client munge)"
    if os.geteuid():
        return "starting SLURM needs root"
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        return "SLURM would listen beyond loopback, because the host name resolves to an outer address"
    return None


def queue(environment, fields="%i"):
    """Return the words that squeue prints for all jobs in that format, which by default are their ids."""
    command = ["squeue", "--all", "--noheader", f"--format={fields}"]
    return subprocess.check_output(command, env=environment, text=True).split()


def _free_ports(count):
    """Return so many ports that are free on loopback."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def running_slurm():
    """Yield the environment in which SLURM's commands reach this cluster."""
    with tempfile.TemporaryDirectory(prefix="slurm-") as name, ExitStack() as stack:
        folder = Path(name)
        folder.chmod(0o755)
        for part in ("state", "a", "b"):
            (folder / part).mkdir()
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, ports=_free_ports(3)))
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        log = stack.enter_context((folder / "log").open("w"))

        def daemon(*command):
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.terminate)

        def until(condition):
            deadline = time.monotonic() + 60
            while not condition():
                assert time.monotonic() < deadline, (folder / "log").read_text()
                time.sleep(0.2)

        subprocess.run(["mungekey", "--create", "--keyfile", folder / "munge.key"], check=True)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        until((folder / "munge.socket").exists)

        daemon("slurmctld", "-D", "-c")
        daemon("slurmd", "-D", "-N", "a")
        daemon("slurmd", "-D", "-N", "b")
        states = ["sinfo", "--noheader", "--Node", "--partition=debug", "--format=%t"]
        until(lambda: subprocess.run(states, env=environment, capture_output=True).stdout.split() == [b"idle"] * 2)
        try:
            yield environment
        finally:
            subprocess.run(["scancel", "--user=root"], env=environment, check=True)
            until(lambda: not queue(environment))
