"""The driver, the scheduler, each worker and S3 on a host of its own. S3 is slow, and falters."""

import json
import shutil
import time

import numpy as np
import pandas
import pytest

from scripts import hosts, s3_server
from sktdpc_scale import cluster
from sktdpc_scale.jit import cache
from tests.conftest import QUIET
from tests.helpers import blobs, require, shop

S3_HOST = """
import random, signal, sys
from scripts import s3_server
draw = random.Random(0)
fault = lambda *_: (draw.choice([500, 503]), draw.random() < 0.5) if draw.random() < 0.02 else None
with s3_server.serving() as direct, s3_server.proxied(direct, fault, 0.02, (sys.argv[1], 9000)):
    print("Serving", flush=True)
    signal.pause()
"""
DRIVER = """
import json, logging, sys, distributed, numpy, sktdpc_scale
from sktdpc_scale import cluster, open_result
from sktdpc_scale.store.urls import filesystem
logging.basicConfig(level=logging.INFO)
scheduler, s3 = sys.argv[1], json.loads(sys.argv[2])
fs, remote = filesystem("s3://bucket", s3)[0], {"scheduler": scheduler, "storage_options": s3}
def refusal(*arguments, **options):
    try:
        cluster(*arguments, **remote, **options)
    except sktdpc_scale.InputError as error:
        print("Refused:", error)
"""
KEYS = {"AWS_ACCESS_KEY_ID": s3_server.KEY, "AWS_SECRET_ACCESS_KEY": s3_server.SECRET}
SETTINGS = {
    f"DASK_{n.upper().replace('.', '__').replace('-', '_')}": str(v) for n, v in QUIET.items()
}
X = blobs(9000, 4)


def wait_for(text, process):
    while text not in process.log.read_text():
        assert process.poll() is None, process.log.read_text()
        time.sleep(0.05)


class Site:
    def __init__(self, network):
        self.network, self.workers, self.hosts = network, {}, {}
        s3, scheduler, self.driver = map(network.host, ["s3", "scheduler", "driver"])
        self.s3, self.scheduler = f"http://{s3.address}:9000", f"tcp://{scheduler.address}:8786"
        server = s3.start("-c", S3_HOST, s3.address)
        flags = "--host", scheduler.address, "--no-dashboard"
        scheduler.start("-m", "distributed.cli.dask_scheduler", *flags, **SETTINGS)
        for name in ("w1", "w2", "w3"):
            self.join(name, wait=False)
        for process in self.workers.values():
            wait_for("Registered to", process)
        wait_for("Serving", server)

    def join(self, name, wait=True, **variables):
        host = self.hosts[name] = self.hosts.get(name) or self.network.host(name)
        flags = "--host", host.address, "--nthreads", 2, "--no-dashboard", "--no-nanny"
        command = "-m", "distributed.cli.dask_worker", self.scheduler, *flags
        self.workers[name] = host.start(*command, **SETTINGS | KEYS | variables)
        if wait:
            wait_for("Registered to", self.workers[name])

    def leave(self, name):
        hosts.kill(self.workers.pop(name))

    def start(self, program):
        options = json.dumps({"endpoint_url": self.s3})
        return self.driver.start("-c", DRIVER + program, self.scheduler, options, **KEYS)

    def output(self, process):
        assert process.wait(400) == 0, process.log.read_text()
        return process.log.read_text()

    def run(self, program):
        return self.output(self.start(program))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    require(shutil.which("weed"), "SeaweedFS (weed) is not installed")
    require(not (why := hosts.why_not()), why)
    with hosts.Network(tmp_path_factory.mktemp("hosts")) as network:
        yield Site(network)


def case(name):
    frame = pandas.DataFrame(X, columns=["x", "y"])
    if name == "by":  # Two large groups, and many small ones.
        rows = np.arange(len(X))
        return frame.assign(key=np.where(rows % 5, rows % 2, 2 + rows % 37)), {"by": "key"}
    return (shop(len(X))[0] if name == "table" else frame), {}


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(each, marks=pytest.mark.slow) for each in ("by", "table"))]
)
def test_parquet_on_s3_gets_the_labels_of_a_local_run_while_workers_come_and_go(site, name):
    (frame, options), home = case(name), site.driver.folder
    (home / name).mkdir()
    for start in range(0, len(frame), 500):
        frame[start : start + 500].to_parquet(home / name / f"{start}.parquet", index=False)
    frame[::-3].to_parquet(home / f"{name}-new.parquet", index=False)
    driver = site.start(f"""
sktdpc_scale.query.parquet_folder._FILE_ROWS = 4096
fs.put("{name}", url := "s3://bucket/{name}", recursive=True)
fs.put("{name}-new.parquet", url + "-new.parquet")
result = cluster(url, url + "-store", output=url + "-out/", tile_size=2000, **{options}, **remote)
labels = result.predict(url + "-new.parquet", output=url + "-new/", **remote)
numpy.save("{name}.npy", labels.compute())
for each in ("out", "new"):
    fs.get(f"{{url}}-{{each}}", f"{name}-{{each}}", recursive=True)
with distributed.Client(scheduler) as client:
    print("Tasks:", client.run(lambda dask_worker: dask_worker.state.executed_count))
""")
    wait_for("tile: started", driver)
    site.join(late := f"late-{name}", wait=False)
    wait_for("graph: started", driver)
    site.leave(next(iter(site.workers)))
    expected = cluster(frame, **options)
    predicted, log = expected.predict(frame[::-3]).compute(), site.output(driver)
    assert len(list((home / f"{name}-out").iterdir())) == 3
    for folder, labels in ("out", expected.labels), ("new", predicted):
        found = pandas.read_parquet(home / f"{name}-{folder}")
        np.testing.assert_array_equal(found["label"], labels)
    np.testing.assert_array_equal(np.load(home / f"{name}.npy"), predicted)
    tasks = eval(log.partition("Tasks:")[2].splitlines()[0])
    assert [n for at, n in tasks.items() if f"/{site.hosts[late].address}:" in at] > [0]
    assert "takes place here" not in log
    site.run(f"assert not fs.du('bucket/{name}-store/private/predict')")
    kernels = {file.read_bytes() for file in cache.folder().rglob("*.nbc")}
    copies = [file.read_bytes() for file in site.hosts[late].folder.rglob("*.nbc")]
    assert set(copies) == kernels  # Those of the read-only installation, and none of its own.


@pytest.mark.slow
def test_an_input_on_the_hosts_own_disks_must_be_the_same_everywhere(site):
    np.save(site.driver.folder / "x.npy", X)
    program = "refusal('x.npy', 's3://bucket/copies')"
    assert "cannot read /mnt/x.npy (No such file" in site.run(program)
    for name in site.workers:
        np.save(site.hosts[name].folder / "x.npy", X[::-1] if name == max(site.workers) else X)
    assert f"on {max(site.workers)} has other data at /mnt/x.npy" in site.run(program)
    np.save(site.hosts[max(site.workers)].folder / "x.npy", X)
    assert "Refused" not in site.run(program)


@pytest.mark.slow
def test_a_store_on_the_drivers_disk_is_read_under_a_remote_client(site):
    np.save(site.driver.folder / "own.npy", X)
    site.run("""
labels = cluster("own.npy", "own").labels.compute()
with distributed.Client(scheduler):
    result = open_result("own")
    for found in result.labels, result.predict("own.npy"), result.to_dataframe()["label"]:
        assert (found.compute() == labels).all()
""")
    assert "cannot see the store own" in site.run("refusal(numpy.load('own.npy'), 'own')")


UNFIT = {
    "old": ("__version__ = '0.2.0'", "on old has sktdpc-scale 0.2.0"),
    "bare": ("import no_such_package", "on bare lacks a package (No module named"),
    "locked-out": (None, "on locked-out cannot read the store"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFIT)
def test_a_late_worker_that_is_unfit_is_named(site, name):
    (source, message), variables = UNFIT[name], {"AWS_SECRET_ACCESS_KEY": "wrong-secret"}
    site.hosts[name] = site.network.host(name)
    if source:
        (site.hosts[name].folder / "sktdpc_scale.py").write_text(source)
        variables = {"PYTHONPATH": hosts.OWN}
    np.save(site.driver.folder / "rows.npy", X)
    program = f"refusal(numpy.load('rows.npy'), 's3://bucket/{name}', tile_size=500)"
    wait_for("ingest: started", driver := site.start(program))
    site.join(name, **variables)
    try:
        for log in site.output(driver), site.run(program):
            assert message in log.partition("Refused:")[2].splitlines()[0]
            assert "Traceback" not in log
    finally:
        site.leave(name)


@pytest.mark.slow
def test_a_scheduler_that_lacks_the_package_is_named(site, monkeypatch):
    host = site.network.host("empty")
    (host.folder / "sktdpc_scale.py").write_text("import no_such_package")
    flags = "--host", host.address, "--no-dashboard"
    started = host.start("-m", "distributed.cli.dask_scheduler", *flags, PYTHONPATH=hosts.OWN)
    wait_for("Scheduler at", started)
    monkeypatch.setattr(site, "scheduler", f"tcp://{host.address}:8786")
    assert "The scheduler on empty lacks a package" in site.run("refusal([[1], [2]])")
