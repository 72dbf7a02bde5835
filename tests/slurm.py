"""A real SLURM of one node, on the loopback address, with its own keys, ports and state."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from .processes import wait_until

PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
CORES = 16  # that the node claims, whatever it has
SETTINGS = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=5
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
NodeName={host} NodeAddr=127.0.0.1 CPUs={cores}
PartitionName=main Nodes=ALL Default=YES PriorityTier=1
PartitionName=gentle Nodes=ALL PriorityTier=1 GraceTime=60
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


def why_unavailable():
    if sys.platform != "linux" or not all(shutil.which(name, path=PATH) for name in PROGRAMS):
        return "needs SLURM: apt install slurmctld slurmd slurm-client munge"
    return None


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


class LocalSlurm:
    """Its daemons run as the user. Set SLURM_CONF to ``conf``, and SLURM's commands reach it."""

    def __enter__(self):
        self.folder, self.daemons = Path(tempfile.mkdtemp(prefix="slurm-")), {}
        self.conf = self.folder / "slurm.conf"
        self.environment = {"PATH": PATH, "SLURM_CONF": str(self.conf)}
        try:
            self._set_up()
        except BaseException:
            logs = [log.read_text()[-1500:] for log in self.folder.glob("*.log")]
            print(*logs, sep="\n", file=sys.stderr)
            self._shut_down()
            raise
        return self

    def _set_up(self):
        folder, host = self.folder, socket.gethostname().split(".")[0]
        for name in "state", "spool":
            (folder / name).mkdir()
        ours = {"folder": folder, "host": host, "user": getpass.getuser(), "cores": CORES}
        self.conf.write_text(SETTINGS.format(ports=free_ports(2), **ours))
        self.call("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self.start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        self.start_controller()
        self.start("slurmd", "-D")
        wait_until(lambda: self.call("sinfo", "-ho", "%t").split() == ["idle"])

    def start(self, name, *arguments):
        with (self.folder / f"{name}.log").open("ab") as log:
            self.daemons[name] = subprocess.Popen(
                [name, *arguments], env=self.environment, stdout=log, stderr=log, cwd=self.folder
            )

    def start_controller(self, forget=False):
        """With ``forget`` it knows no earlier job, as is so for any job soon after its end."""
        self.start("slurmctld", "-D", *["-c"] * forget)

    def stop(self, name):
        daemon = self.daemons.pop(name)
        daemon.send_signal(signal.SIGTERM)
        try:
            daemon.wait(10)
        except subprocess.TimeoutExpired:
            daemon.kill()
            daemon.wait()

    def call(self, *command):
        return subprocess.check_output(command, env=self.environment, text=True)

    def jobs(self, states="all"):
        """Return each job's name by its id."""
        lines = self.call("squeue", "-h", f"--states={states}", "-o", "%i %j").splitlines()
        return dict(line.split(" ", 1) for line in lines)

    def active_jobs(self):
        return self.jobs("PENDING,RUNNING,COMPLETING")

    def cancel_all(self):
        if "slurmctld" not in self.daemons:
            self.start_controller()
        if jobs := self.active_jobs():
            self.call("scancel", *jobs)
            wait_until(lambda: not self.active_jobs())

    def __exit__(self, *_):
        try:
            self.cancel_all()
        finally:
            self._shut_down()

    def _shut_down(self):
        for name in reversed(list(self.daemons)):
            self.stop(name)
        shutil.rmtree(self.folder, ignore_errors=True)
