"""A real S3 server on loopback, from SeaweedFS's `weed`. Run it alone to try the S3 support."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HOST, BUCKET = "127.0.0.1", "bucket"
KEY, SECRET = "dummy-key", "dummy-secret-value"
_SERVICES = ("master", "volume", "filer", "s3")


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


@contextlib.contextmanager
def serving() -> Iterator[dict[str, Any]]:
    """Yields the storage options for s3://bucket."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    import s3fs

    names = [f"{service}.port{kind}" for service in _SERVICES for kind in ("", ".grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    options = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://{HOST}:{ports['s3.port']}"}
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        credentials = [{"accessKey": KEY, "secretKey": SECRET}]
        user = {
            "name": "test",
            "credentials": credentials,
            "actions": ["Admin", "Read", "Write", "List"],
        }
        Path(folder, "s3.json").write_text(json.dumps({"identities": [user]}))
        flags = ports | {
            "dir": folder,
            "ip": HOST,
            "ip.bind": HOST,
            "s3.ip.bind": HOST,
            "s3.config": f"{folder}/s3.json",
            "s3.port.iceberg": 0,
            "master.peers": "none",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 1024,
            "volume.max": 32,
        }
        command = ["weed", "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        server = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
        try:
            deadline = time.monotonic() + 90
            while True:
                try:
                    socket.create_connection((HOST, ports["s3.port"]), 1).close()
                    fs = s3fs.S3FileSystem(**options, skip_instance_cache=True)
                    fs.makedirs(BUCKET, exist_ok=True)
                    fs.pipe_file(f"{BUCKET}/ready", b"ready")
                    break
                except OSError:
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(Path(folder, "log").read_text()[-2000:]) from None
                    time.sleep(0.2)
            yield options
        finally:
            server.kill()
            server.wait()


if __name__ == "__main__":
    with serving() as storage_options, contextlib.suppress(KeyboardInterrupt):
        print(f"Serving s3://{BUCKET} until Ctrl-C. For a config file:\n\n[storage_options]")
        print(
            "\n".join(f'{name} = "{value}"' for name, value in storage_options.items()), flush=True
        )
        signal.pause()
