"""Hosts on a private network, each a network namespace that lasts as long as the test.

They are joined to a bridge in a namespace of its own, so nothing can reach the real network.
"""

import ctypes
import shutil
import subprocess
import time
from functools import partial

import pytest
from distributed import Scheduler, Worker

from tests.support.processes import serve, wait_until

_NETWORK = 0x40000000  # The flags of `unshare` and `setns`.
_MOUNTS = 0x00020000
_PORT = 8786


def _system_call(name, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name} failed")


def _enter(pid):
    with open(f"/proc/{pid}/ns/net") as namespace:
        _system_call("setns", namespace.fileno(), _NETWORK)


def hide(folder):
    """In a process: see an empty folder of its own at that path."""
    _system_call("unshare", _MOUNTS)
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], check=True)


def _hold_a_namespace(ready):
    _system_call("unshare", _NETWORK)
    ready.touch()
    time.sleep(3600)


def _tool(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def require_namespaces():
    missing = [name for name in ("ip", "nft", "unshare", "nsenter") if not _tool(name)]
    if missing:
        pytest.skip(f"hosts in network namespaces need {', '.join(missing)}")
    trial = [_tool("unshare"), "--net", "--mount", _tool("nft"), "add table ip trial"]
    if subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("network namespaces and their firewalls are not permitted here")


class Host:
    def __init__(self, processes, address):
        self.address = address
        ready = processes.folder / f"host-{address}"
        self.pid = processes.start(_hold_a_namespace, ready).pid
        wait_until(ready.exists)
        self.enter = partial(_enter, self.pid)  # A preparation for a process.

    def run(self, tool, *arguments, script=None):
        command = [_tool("nsenter"), f"--net=/proc/{self.pid}/ns/net", _tool(tool), *arguments]
        subprocess.run(command, input=script, text=True, check=True)

    def set_firewall(self, rules):
        lines = "".join(f"{rule}\n" for rule in rules)
        chain = f"chain arriving {{ type filter hook input priority 0;\n{lines}}}"
        self.run("nft", "-f", "-", script=f"flush ruleset\ntable ip test {{\n{chain}\n}}\n")


class Network:
    """With a scheduler and a client's host. Every process first gets the `preparations`."""

    def __init__(self, processes, *preparations):
        require_namespaces()
        self._processes = processes
        self._preparations = preparations
        self._switch = Host(processes, "switch")
        self._switch.run("ip", "-batch", "-", script="link add name net up type bridge\n")
        self._hosts = []
        self._rules = {}
        self.scheduler = self.add_host()
        self.client = self.add_host()
        self.address = f"tcp://{self.scheduler.address}:{_PORT}"
        self.start(
            self.scheduler, serve, Scheduler, {"host": self.scheduler.address, "port": _PORT}
        )

    def add_host(self):
        number = len(self._hosts) + 1
        host = Host(self._processes, f"10.83.0.{number}")
        cable = (
            f"link add name port{number} up master net type veth peer name eth0 netns {host.pid}"
        )
        self._switch.run("ip", "-batch", "-", script=f"{cable}\n")
        script = f"link set lo up\naddr add {host.address}/24 dev eth0\nlink set eth0 up\n"
        host.run("ip", "-batch", "-", script=script)
        self._hosts.append(host)
        return host

    def start(self, host, job, *arguments, preparations=()):
        preparations = host.enter, *self._preparations, *preparations
        return self._processes.start(job, *arguments, preparations=preparations)

    def add_worker(self, *preparations, host=None, **settings):
        """Returns the process, whose `host` is where it runs."""
        host = host or self.add_host()
        usual = {"scheduler_ip": self.address, "host": host.address, "nthreads": 1}
        usual |= {"memory_limit": 0, "local_directory": str(self._processes.folder)}
        worker = self.start(host, serve, Worker, usual | settings, preparations=preparations)
        worker.host = host
        return worker

    def command(self, words, *preparations):
        preparations = self.client.enter, *self._preparations, *preparations
        return self._processes.command([*words, f"--scheduler={self.address}"], *preparations)

    def cut(self, one, other, how="drop"):
        """What passes between them is dropped in silence, or answered with a "reset"."""
        verdict = "drop" if how == "drop" else "tcp flags & rst == 0 reject with tcp reset"
        for host, peer in ((one, other), (other, one)):
            self._rules.setdefault(host, []).append(f"ip saddr {peer.address} {verdict}")
            host.set_firewall(self._rules[host])

    def heal(self):
        for host in self._rules:
            host.set_firewall([])
        self._rules = {}
