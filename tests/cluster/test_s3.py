"""Measurement Sets and gain stores in a moto server on loopback."""

import contextlib
import http.client
import http.server
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import pytest
import xarray
from machines import end, until
from numpy.testing import assert_array_equal
from outcomes import BANDPASS, MORE, TERMS, assert_alike, outcome, spoilt
from planting import stored
from processing_sets import partitions, write_processing_set
from running import CORRECTED, in_process, launch, options, paused, script

from mpical.storage.zarr_groups import read_json

pytestmark = pytest.mark.cluster
MOTO = Path(__file__).resolve().parents[2] / ".venv-moto/bin/moto_server"
IN_S3 = ["input_ms.path=s3://{}/my data.zarr", "output.gain_directory=s3://{}/gains.qc"]
DYING = """
import os, mpical.storage.s3 as s3
ask, left = s3.ObjectPath.ask, iter(range({1}))
def counted(self, method, *arguments, **keywords):
    if method == "{0}" and next(left, None) is None:
        os._exit(9)
    return ask(self, method, *arguments, **keywords)
s3.ObjectPath.ask = counted
"""


@pytest.fixture(scope="module")
def endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    command = [MOTO, "--host", address[0], "--port", str(address[1])]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    try:
        until(answers)
        yield "http://{}:{}".format(*address)
    finally:
        end(server)


class Bucket:
    def __init__(self):
        import s3fs

        self.name = f"my-bucket-{uuid.uuid4().hex}"
        self.client = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        self.client.mkdir(self.name)
        self.options = [own.format(self.name) for own in IN_S3]

    def put(self, path, name="my data.zarr"):
        self.client.put(f"{path}/", f"{self.name}/{name}/", recursive=True)

    def outcome(self):
        self.client.get(f"{self.name}/", "fetched/", recursive=True)
        assert sorted(own.name for own in Path("fetched").iterdir()) == ["gains.qc", "my data.zarr"]
        assert {own.name for own in Path("fetched").rglob(".mpical*")} <= {".mpical-run.json"}
        return outcome("fetched/my data.zarr", "fetched/gains.qc")


@pytest.fixture
def bucket(endpoint, monkeypatch):
    for variable in [own for own in os.environ if own.startswith("AWS_")]:
        monkeypatch.delenv(variable)
    for variable, value in {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }.items():
        monkeypatch.setenv(f"AWS_{variable}", value)
    return Bucket()


@pytest.mark.parametrize("name", ["data.zarr"])
def test_a_run_in_s3_equals_one_on_a_disk_and_its_flags_can_be_restored(bucket, job, name):
    arguments, expected = job
    bucket.put(name)
    run = launch(*arguments, *bucket.options, ranks=2)
    assert run.code == 0, run.err
    assert_alike(bucket.outcome(), expected)
    (backup,) = Path("backups.qc").glob("*.qc")
    run = launch("restore", backup, f"s3://{bucket.name}/my data.zarr", "FLAG")
    assert run.code == 0, run.err
    assert bucket.outcome()["FLAG"].sum() < expected["FLAG"].sum()


@pytest.mark.parametrize("name", ["data.zarr"])
@pytest.mark.parametrize(
    "method, count", [("pipe_file", 70), ("cp_file", 5), ("cp_file", 75), ("rm_file", 30)]
)
def test_a_killed_run_in_s3_is_resumed(bucket, job, name, method, count):
    arguments, expected = job
    bucket.put(name)
    assert (
        launch(*arguments, *bucket.options, program=script(DYING.format(method, count))).code == 9
    )
    if count == 75:
        loading = options(name, BANDPASS, f"B.load_from=s3://{bucket.name}/gains.qc/G")
        assert "has not finished" in launch(*loading).err
    run = launch(*arguments, *bucket.options, "output.resume=true", ranks=2)
    assert run.code == 0, run.err
    assert_alike(bucket.outcome(), expected)


@pytest.mark.parametrize("shards", [None, (6, 32, 16, 4)])
def test_a_processing_set_in_s3_is_written_as_on_a_disk_even_across_a_kill(bucket, shards):
    encoding = {"chunks": (3, 16, 8, 4), "shards": shards}
    path = write_processing_set(spoilt("a.ms", n_time=8), "a.zarr", encoding=encoding)
    bucket.put(path)
    arguments = options(path, TERMS, *MORE)
    assert in_process(*arguments).code == 0
    shutil.rmtree("backups.qc")
    arguments += bucket.options
    assert launch(*arguments, program=script(DYING.format("cp_file", 5))).code == 9
    run = launch(*arguments, "output.resume=true", ranks=2)
    assert run.code == 0, run.err
    bucket.client.get(f"{bucket.name}/my data.zarr/", "fetched/", recursive=True)
    (found,), (expected,) = partitions("fetched"), partitions(path)
    xarray.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    assert found.data_groups.keys() == expected.data_groups.keys()
    (backup,), url = Path("backups.qc").glob("*.qc"), f"s3://{bucket.name}/my data.zarr"
    commands = [["restore", backup, url, "FLAG"], ["flag", url, "--autocorrelations"]]
    for command in (*commands, ["summary", url], ["split", url, "b.ms"], ["convert", url, "c.ms"]):
        run = launch(*command)
        assert run.code == 0, run.err


def test_gains_are_loaded_from_s3(bucket):
    path = spoilt("a.zarr")
    assert in_process(*options(path, BANDPASS, store="first.qc")).code == 0
    bucket.put("first.qc", "first.qc")
    outcomes = []
    for place in ("", f"s3://{bucket.name}/"):
        loading = f"B.load_from={place}first.qc/B"
        run = launch(*options(path, BANDPASS, loading, *CORRECTED, iterations=0), ranks=2)
        assert run.code == 0, run.err
        outcomes.append(outcome(path, columns=["CORRECTED_DATA"]))
    assert_alike(*outcomes, tolerance=0)


def test_what_is_missing_from_s3_is_named(bucket):
    bucket.put(spoilt("a.zarr"))
    bucket.put(spoilt("a.ms"), "a.ms")
    bucket.client.rm_file(f"{bucket.name}/my data.zarr/MAIN/MAIN_0/DATA/1.0.0")
    for change, said in {
        "mpi.debug=false": "DATA/1.0.0 is missing",
        f"input_ms.path=s3://{bucket.name}/other": "There is no Measurement Set",
        f"input_ms.path=s3://{bucket.name}/a.ms": "casacore cannot read",
        "input_ms.path=s3://nothing/a.zarr": "Check the bucket",
        "output.gain_directory=s3://nothing/g.qc": "Check the bucket",
    }.items():
        run = launch(*options("", BANDPASS), *bucket.options, change)
        assert run.code == 1 and said in run.err and run.err.count("\n") == 1, run.err


def test_a_failing_server_is_asked_again_but_not_for_ever(bucket):
    asked = []

    class Failing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(503)

        do_HEAD = do_PUT = do_GET

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Failing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        hasty = script("import mpical.storage.s3 as s3\ns3.PAUSES_S = [0.01] * len(s3.PAUSES_S)")
        run = launch(*options("", BANDPASS), *bucket.options, program=hasty, AWS_ENDPOINT_URL=url)
        server.shutdown()
    assert run.code == 1 and "still busy" in run.err and run.err.count("\n") == 1, run.err
    assert 2 <= len(asked) <= 8


def test_a_run_outlasts_half_a_minute_of_slow_down(bucket, endpoint):
    bucket.put(spoilt("a.zarr"))
    asked, refused = [], []

    class Throttling(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # A PUT waits for "100 Continue".

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            asked.append(time.monotonic())
            if len(asked) > 60 and asked[-1] < asked[60] + 30:
                refused.append(self.path)
                status, reply = 503, b"<Error><Code>SlowDown</Code><Message>Slow</Message></Error>"
                headers = [("Content-Length", len(reply))]
            else:
                behind = http.client.HTTPConnection(endpoint.removeprefix("http://"))
                del self.headers["Expect"]
                behind.request(self.command, self.path, body, dict(self.headers))
                with contextlib.closing(behind), behind.getresponse() as response:
                    status, headers, reply = response.status, response.getheaders(), response.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply if self.command != "HEAD" else b"")

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Throttling) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        run = launch(*options("", BANDPASS), *bucket.options, AWS_ENDPOINT_URL=url)
        server.shutdown()
    assert run.code == 0 and len(refused) > 3, run.err


def test_a_chunk_that_was_left_out_reads_as_its_fill_value(bucket):
    flags = Path(spoilt("a.zarr"), "MAIN/MAIN_0/FLAG")
    (flags / "1.0.0").unlink()
    (flags / ".zarray").write_text(json.dumps(read_json(flags / ".zarray") | {"fill_value": True}))
    bucket.put("a.zarr")
    runs = [launch(*options("a.zarr", BANDPASS), *more) for more in ([], bucket.options)]
    counts = [re.search("Cross-correlations: .*", run.out + run.err)[0] for run in runs]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("name", ["data.zarr"])
def test_claims_and_seals_hold_in_s3(bucket, job, name):
    arguments = [*job[0], *bucket.options]
    bucket.put(name)
    with paused("mpical.ms.commit:Commit.plan", *arguments) as first:
        for more in ([], [f"output.gain_directory=s3://{bucket.name}/other.qc"]):
            assert f"process {first.pid} on" in launch(*arguments, *more).err
        victim = next(key for key in bucket.client.find(bucket.name) if "parts/DATA" in key)
        bucket.client.pipe_file(victim, bucket.client.cat_file(victim)[::-1])
    assert first.returncode == 1 and "nothing was replaced" in first.errors
    assert "3 of 4 tasks are done" in launch(*arguments, "output.resume=true").out
    assert_alike(bucket.outcome(), job[1])


RIVALS = """
import sys
from mpical.storage import claim, files
place = files.locate("", sys.argv[1])
find = claim.find_holder
rivals = [claim.Claims([]) for _ in range(4)]
for rival in rivals:
    rival._try_to_claim(place)
assert find(place).owner.token == rivals[0].owner.token
claim.clear(place, find(place)._replace(version='"0123"'))
assert find(place)
"""


def test_a_claim_in_s3_is_put_and_cleared_on_conditions(bucket):
    run = launch(f"s3://{bucket.name}/claim", program=[sys.executable, "-c", RIVALS])
    assert run.code == 0, run.err


def test_a_split_goes_to_s3_but_a_report_does_not(bucket):
    path, there = spoilt("a.zarr"), f"s3://{bucket.name}"
    for new in ("local.zarr", f"{there}/new.zarr"):
        run = launch("split", path, new)
        assert run.code == 0, run.err
    bucket.client.get(f"{bucket.name}/new.zarr/", "fetched.zarr/", recursive=True)
    assert_array_equal(stored("fetched.zarr", "DATA"), stored("local.zarr", "DATA"))
    assert in_process(*options(path, BANDPASS)).code == 0
    assert "Write it to a disk" in launch("report", "gains.qc", f"{there}/page.html").err


def test_the_toolbox_reads_and_writes_s3(bucket):
    path, there = spoilt("a.ms"), f"s3://{bucket.name}"
    for command in (
        ["convert", path, f"{there}/my data.zarr"],
        ["convert", path, f"{there}/my data.zarr", "--overwrite"],
        ["convert", f"{there}/my data.zarr", "back.ms"],
        options(f"{there}/my data.zarr", BANDPASS, store=f"{there}/gains.qc"),
        ["export", f"{there}/gains.qc/B", "B.h5"],
        ["fluxscale", *[f"{there}/gains.qc/B"] * 2, f"{there}/F.qc", "--secondary-field=0"],
        ["export", f"{there}/F.qc/B", "F.cal"],
        ["report", f"{there}/gains.qc"],
    ):
        run = launch(*command)
        assert run.code == 0, run.err
    assert "DATA" in launch("summary", f"{there}/my data.zarr").out
    assert "diag_complex" in launch("summary", f"{there}/gains.qc").out
    for store, data, loading in (
        ("a.qc", path, f"{there}/gains.qc/B"),
        ("b.qc", "back.ms", "B.h5"),
    ):
        applying = options(data, BANDPASS, f"B.load_from={loading}", *CORRECTED, iterations=0)
        assert launch(*applying, f"output.gain_directory={store}").code == 0
    found = [outcome(own, "a.qc", ["CORRECTED_DATA", "DATA"]) for own in (path, "back.ms")]
    assert_alike(*found)
