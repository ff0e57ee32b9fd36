"""Start Python processes that can reach nothing but each other, on 127.0.0.1."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@contextlib.contextmanager
def python(*arguments, devices=1):
    """A process whose output is kept, and which does not outlive the block."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_", "XLA_")) and "proxy" not in name.lower()
    }
    settings = {
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
    }
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=kept | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, timeout=300):
    """The exit status and the output."""
    output = process.communicate(timeout=timeout)[0]
    return process.returncode, output


def open_hosts(pid):
    """The local address of each TCP socket of a process, where Linux tells them."""
    sockets = set()
    for link in Path(f"/proc/{pid}/fd").glob("*"):
        with contextlib.suppress(OSError):
            sockets.add(os.readlink(link))
    hosts = set()
    for table in Path(f"/proc/{pid}/net").glob("tcp*"):
        for fields in map(str.split, table.read_text().splitlines()[1:]):
            if f"socket:[{fields[9]}]" in sockets:
                words = bytes.fromhex(fields[1].partition(":")[0])
                packed = b"".join(words[i : i + 4][::-1] for i in range(0, len(words), 4))
                family = socket.AF_INET if len(packed) == 4 else socket.AF_INET6
                hosts.add(socket.inet_ntop(family, packed).removeprefix("::ffff:"))
    return hosts


LOOPBACK = {"127.0.0.1"} if Path("/proc/self/net/tcp").exists() else set()
