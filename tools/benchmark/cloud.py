"""Reading from an S3 mock on loopback, which is as slow as a distant store."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from bench import Bench, Table

from mpical.simulate.observation import Observation

DELAY_S, BYTES_PER_S = 0.03, 600e3
"""For each request and connection: so slow that two cores keep up with all of the ranks."""
MOST_RANKS = 16
DUMMY_KEYS = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    "no_proxy": "127.0.0.1",
}


class SlowBucket(ThreadingHTTPServer):
    """Serves the files of a folder, for reading."""

    request_queue_size = 1024

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), Request)
        found = (path for path in sorted(folder.rglob("*")) if path.is_file())
        self.folder = folder
        self.sizes = {str(path.relative_to(folder)): path.stat().st_size for path in found}
        self.answers: list[int] = []
        """The bytes of each."""


class Request(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: SlowBucket

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        key, status, body = unquote(url.path)[1:].partition("/")[2], 200, b""
        if not key:
            size = len(body := self.listing(dict(parse_qsl(url.query))))
        elif (size := self.server.sizes.get(key, -1)) < 0:
            status, size = 404, 0
        elif self.command == "GET":
            first, _, last = self.headers.get("Range", "bytes=0-")[len("bytes=") :].partition("-")
            with (self.server.folder / key).open("rb") as file:
                file.seek(int(first))
                size = len(body := file.read(int(last or size) + 1 - int(first)))
        time.sleep(DELAY_S + len(body) / BYTES_PER_S)
        self.send_response(status)
        self.send_header("Content-Length", str(size))
        self.send_header("ETag", '"0"')
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")
        self.server.answers.append(len(body))

    do_HEAD = do_GET

    def listing(self, query: dict[str, str]) -> bytes:
        prefix, items = query.get("prefix", ""), {}
        for key in (key for key in self.server.sizes if key.startswith(prefix)):
            name, slash, _ = key[len(prefix) :].partition("/")
            if slash and "delimiter" in query:
                item = f"<CommonPrefixes><Prefix>{escape(prefix + name)}/</Prefix></CommonPrefixes>"
            else:
                facts = f"<Size>{self.server.sizes[key]}</Size><ETag>0</ETag>"
                item = f"<Contents><Key>{escape(key)}</Key>{facts}</Contents>"
            items[item] = None
        listed = list(items)[: int(query.get("max-keys", len(items)))]
        count = f"<KeyCount>{len(listed)}</KeyCount>"
        return f"<ListBucketResult>{count}{''.join(listed)}</ListBucketResult>".encode()

    def log_message(self, *_: object) -> None:
        pass


def cloud(bench: Bench) -> Table:
    """K from a slow S3 mock, on 1 rank and on 16, each of which has a window."""
    shape = Observation(32, 2, 8, 256, n_window=MOST_RANKS)
    path, trace, rows = bench.data("cloud/delays.zarr", shape), bench.folder / "trace.json", []
    bench.measure(bench.mpical("K", path, "input_ms.select_ddids=[0]"))  # Compiles the kernels.
    with SlowBucket(path.parent) as bucket:
        threading.Thread(target=bucket.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{bucket.server_port}"
        bench.environment = DUMMY_KEYS | {"AWS_ENDPOINT_URL": address}
        for n in (1, MOST_RANKS):
            bucket.answers.clear()
            options = f"input_ms.select_ddids={list(range(n))}", f"mpi.trace={trace}"
            cost = bench.measure(bench.mpical("K", f"s3://bucket/{path.name}", *options, ranks=n))
            events = json.loads(trace.read_text())["traceEvents"]
            tasks = [event for event in events if event["name"].startswith("task")]
            first, last = min(t["ts"] for t in tasks), max(t["ts"] + t["dur"] for t in tasks)
            in_tasks_s = (last - first) / 1e6
            rows.append((n, cost.seconds, in_tasks_s, bucket.answers[:]))
        bench.environment = {}
        bucket.shutdown()
    header = ["Ranks", "Seconds", "In tasks", "Efficiency there", "Requests", "MB"]
    return [*header, "Connections busy, for each rank"], [
        [
            n,
            f"{seconds:.1f}",
            f"{in_tasks_s:.1f}",
            f"{rows[0][2] / in_tasks_s:.0%}",
            len(answers),
            sum(answers) // 10**6,
            f"{sum(answers) / BYTES_PER_S / in_tasks_s / n:.1f}",
        ]
        for n, seconds, in_tasks_s, answers in rows
    ]
