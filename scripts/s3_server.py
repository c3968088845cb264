"""A real S3 server on loopback, from SeaweedFS's `weed`. Run it alone to try the S3 support."""

import contextlib
import http.client
import http.server
import json
import os
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

HOST, BUCKET = "127.0.0.1", "bucket"
KEY, SECRET = "dummy-key", "dummy-secret-value"
_SERVICES = ("master", "volume", "filer", "s3")
_CODES = {409: "ConditionalRequestConflict", 500: "InternalError", 501: "NotImplemented"}
_CODES |= {503: "ServiceUnavailable"}
Fault = Callable[[str, str, Any], tuple | None]


class Request(NamedTuple):
    host: str
    verb: str
    path: str
    status: int
    written: int  # Bytes.
    read: int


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


@contextlib.contextmanager
def proxied(
    options: dict[str, Any], fault: Fault | None = None, delay: float = 0, at: tuple = (HOST, 0)
) -> Iterator[tuple[dict[str, Any], list[Request]]]:
    """Yields options under which each request waits `delay` seconds, and the requests so far.

    `fault(verb, path, headers)` can fail each. It returns None, or a status and whether the server
    applies the request all the same. A body may follow those.
    """
    port, requests = int(options["endpoint_url"].rpartition(":")[2]), []

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def relay(self) -> None:
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            time.sleep(delay)
            failure = fault and fault(self.command, self.path, self.headers)
            status, applied, *text = failure or (None, True)
            if applied:
                with contextlib.closing(http.client.HTTPConnection(HOST, port)) as server:
                    server.request(self.command, self.path, sent, dict(self.headers))
                    answer = server.getresponse()
                    body, headers = answer.read(), dict(answer.getheaders())
            if status:
                text = text or [f"<Error><Code>{_CODES[status]}</Code></Error>"]
                body, headers = text[0].encode() * (self.command != "HEAD"), {}
            host, status = self.client_address[0], status or answer.status
            requests.append(Request(host, self.command, self.path, status, len(sent), len(body)))
            headers.pop("Transfer-Encoding", None)
            self.send_response_only(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            with contextlib.suppress(OSError):  # A test may have killed the client.
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with http.server.ThreadingHTTPServer(at, Handler) as proxy:
        proxy.socket.listen(256)
        threading.Thread(target=proxy.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield options | {"endpoint_url": f"http://{at[0]}:{proxy.server_port}"}, requests
        finally:
            proxy.shutdown()


if __name__ == "__main__":
    with serving() as storage_options, contextlib.suppress(KeyboardInterrupt):
        print(f"Serving s3://{BUCKET} until Ctrl-C. For a config file:\n\n[storage_options]")
        print(
            "\n".join(f'{name} = "{value}"' for name, value in storage_options.items()), flush=True
        )
        signal.pause()
