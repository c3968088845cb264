"""A real S3 server on loopback, from SeaweedFS's `weed`. Run it alone to try the S3 support."""

import contextlib
import http.client
import http.server
import json
import os
import re
import signal
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

HOST, BUCKET = "127.0.0.1", "bucket"
KEY, SECRET = "dummy-key", "dummy-secret-value"
_SERVICES = ("master", "volume", "filer", "s3")
_CODES = {409: "ConditionalRequestConflict", 500: "InternalError", 503: "ServiceUnavailable"}
Fault = Callable[[str, str, Any], tuple[int, bool] | None]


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
def delayed(options: dict[str, Any], seconds: float) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Yields options under which each request waits first, and the verbs of the requests so far."""
    port, verbs = int(options["endpoint_url"].rpartition(":")[2]), []

    def relay(source: socket.socket, target: socket.socket, asking: bool) -> None:
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                if asking and (request := re.match(rb"([A-Z]+) /\S* HTTP", data)):
                    verbs.append(request[1].decode())
                    time.sleep(seconds)
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with socket.create_connection((HOST, port)) as server:
                threading.Thread(
                    target=relay, args=(server, self.request, False), daemon=True
                ).start()
                relay(self.request, server, True)

    with socketserver.ThreadingTCPServer((HOST, 0), Handler) as proxy:
        proxy.daemon_threads = True
        proxy.socket.listen(256)
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield options | {"endpoint_url": f"http://{HOST}:{proxy.server_address[1]}"}, verbs
        finally:
            proxy.shutdown()


@contextlib.contextmanager
def faulty(options: dict[str, Any], fault: Fault) -> Iterator[dict[str, Any]]:
    """Yields options under which `fault(verb, path, headers)` can fail each request.

    It returns None, or a status and whether the server applies the request all the same.
    """
    port = int(options["endpoint_url"].rpartition(":")[2])

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, applied = fault(self.command, self.path, self.headers) or (None, True)
            if applied:
                with contextlib.closing(http.client.HTTPConnection(HOST, port)) as server:
                    server.request(self.command, self.path, body, dict(self.headers))
                    answer = server.getresponse()
                    body, headers = answer.read(), dict(answer.getheaders())
            if status:
                body = f"<Error><Code>{_CODES[status]}</Code></Error>".encode()
                body, headers = body * (self.command != "HEAD"), {}
            headers.pop("Transfer-Encoding", None)
            self.send_response_only(status or answer.status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay
        disable_nagle_algorithm = True

    with http.server.ThreadingHTTPServer((HOST, 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield options | {"endpoint_url": f"http://{HOST}:{proxy.server_address[1]}"}
        finally:
            proxy.shutdown()


if __name__ == "__main__":
    with serving() as storage_options, contextlib.suppress(KeyboardInterrupt):
        print(f"Serving s3://{BUCKET} until Ctrl-C. For a config file:\n\n[storage_options]")
        print(
            "\n".join(f'{name} = "{value}"' for name, value in storage_options.items()), flush=True
        )
        signal.pause()
