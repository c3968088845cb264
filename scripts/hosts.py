"""Hosts that share nothing, on one machine: network namespaces around a bridge. It takes root.

Each host has its own name and address, and its own working, home and temporary folder at one
path. It sees the project and its environment read-only. The machine's own network is not touched.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import uuid
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
OWN = "/mnt"  # Where a host finds its private folder.
_BOOT = f"""set -e
hostname "$1"; mount --bind "$2" {OWN}
for folder in "$3" "$4"; do mount --bind -o ro "$folder" "$folder"; done
shift 4; cd {OWN}; exec "$@"
"""


def _ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


def why_not() -> str:
    """Empty if hosts can be made here."""
    if not (shutil.which("ip") and shutil.which("unshare") and os.geteuid() == 0):
        return "separate hosts need root, ip and unshare"
    try:
        _ip("netns", "add", name := f"sktdpc-{uuid.uuid4().hex[:8]}")
    except subprocess.CalledProcessError as error:
        return f"no network namespace can be made: {error.stderr.decode().strip()}"
    _ip("netns", "delete", name)
    return ""


class Host:
    def __init__(self, network: "Network", name: str, address: str) -> None:
        self.network, self.name, self.address = network, name, address
        self.folder = network.folder / name  # As this process sees it.
        for each in ("tmp", "home"):
            (self.folder / each).mkdir(parents=True)

    def start(self, *arguments: object, **variables: str) -> subprocess.Popen:
        """Python, until the network ends. Its output goes to the file `process.log`."""
        own = {"TMPDIR": f"{OWN}/tmp", "HOME": f"{OWN}/home", "PYTHONPATH": str(ROOT)}
        own |= {"XDG_CACHE_HOME": f"{OWN}/home/.cache", "AWS_EC2_METADATA_DISABLED": "true"}
        boot = ["unshare", "--mount", "--uts", "sh", "-c", _BOOT, "sh", self.name, self.folder]
        command = [*boot, ROOT, sys.prefix, sys.executable, *arguments]
        with open(log := self.folder / f"{uuid.uuid4().hex[:8]}.log", "w") as file:
            process: Any = subprocess.Popen(
                ["ip", "netns", "exec", self.network.space(self.name), *map(str, command)],
                stdout=file,
                stderr=file,
                env=os.environ | own | variables,
                start_new_session=True,
            )
        process.log = log
        self.network.callback(kill, process)
        return process


def kill(process: subprocess.Popen) -> None:
    """With all that it has started, as when its host is switched off."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Network(contextlib.ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self._prefix, self._count = folder, f"sktdpc-{uuid.uuid4().hex[:8]}", 0
        self._switch = self._add("switch")
        _ip("-n", self._switch, "link", "add", "br0", "up", "type", "bridge")

    def space(self, name: str) -> str:
        return f"{self._prefix}-{name}"

    def _add(self, name: str) -> str:
        _ip("netns", "add", space := self.space(name))
        self.callback(_ip, "netns", "delete", space)
        return space

    def host(self, name: str) -> Host:
        self._count += 1
        space, port, address = self._add(name), f"port{self._count}", f"10.77.0.{self._count}"
        peer = "peer", "name", "eth0", "netns", space
        _ip("-n", self._switch, "link", "add", port, "up", "master", "br0", "type", "veth", *peer)
        _ip("-n", space, "address", "add", f"{address}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            _ip("-n", space, "link", "set", link, "up")
        return Host(self, name, address)
