import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas
import pyarrow
import pytest
from click.testing import CliRunner

from sktdpc_scale import cluster
from sktdpc_scale.cli import commands
from tests import process

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "sktdpc_scale"]
NAMES = ("labels", "rho", "delta", "parent")
# The real command, with a signal to itself just before its n-th write under a path.
SIGNALLED = """
import os, sys, time
from sktdpc_scale import cli
from sktdpc_scale.engine import plan
from sktdpc_scale.store.backends import LocalBackend
from sktdpc_scale.store import ledger
ledger._PATIENCE = 0  # Each marker is saved at once.
plan._MOST_HELD_BYTES *= int(sys.argv.pop(1))
path, left, number = sys.argv.pop(1), int(sys.argv.pop(1)), int(sys.argv.pop(1))
write = LocalBackend.write
def counted(self, key, *arguments, **options):
    global left
    left -= path in key
    if not left:
        os.kill(os.getpid(), number)
        time.sleep(600)
    write(self, key, *arguments, **options)
LocalBackend.write = counted
cli.main()
"""


def require(available, reason):
    """Skip a test that lacks something, except in CI, where every test must run."""
    if not available:
        (pytest.fail if os.environ.get("SKTDPC_REQUIRE_ALL") else pytest.skip)(reason)


def needs_arrow(major, feature):
    reason = f"{feature}: tested with Arrow {major} and later"
    return pytest.mark.skipif(int(pyarrow.__version__.split(".")[0]) < major, reason=reason)


def seeds(numbers, quick):
    """All but the first few run only with --slow."""
    return [*numbers[:quick], *(pytest.param(n, marks=pytest.mark.slow) for n in numbers[quick:])]


def blobs(n, centers=3, columns=2, seed=0):
    """Unit Gaussians twelve apart along a diagonal, in random order."""
    rng = np.random.default_rng(seed)
    return rng.integers(0, centers, (n, 1)) * 12.0 + rng.normal(size=(n, columns))


def vectors(n, centers=6, columns=24, seed=0):
    """Float32 Gaussians that touch, in many columns."""
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(centers, columns))[rng.integers(0, centers, n)]
    return (means + rng.normal(size=(n, columns))).astype(np.float32)


def fixes(seed, places=range(30), rows=10_000):
    """A night's fixes at some places on a grid, with the columns of configs/nightly.toml."""
    rng = np.random.default_rng(seed)
    place = rng.choice(list(places), rows)
    lat, lon = [40 + place // 6, 10 + place % 6] + rng.normal(size=(2, rows)) * 0.03
    return pandas.DataFrame({"name": place, "population": place * 10, "lat": lat, "lon": lon})


def shop(n, segments=3, seed=0):
    """A table in mixed units, and its segments. `stars`, `card` and `town` say nothing of them."""
    rng = np.random.default_rng(seed)
    y = rng.integers(segments, size=n)
    pay, age = (np.array([[0, 0], [6, 0], [3, 6]])[y] + rng.normal(size=(n, 2))).T
    tier = np.where(rng.random(n) < 0.85, y, rng.integers(3, size=n))
    table = {
        "pay": np.exp(3 + 0.5 * pay).round(2),
        "age": (30 + 4 * age).round(),
        "stars": rng.integers(1, 6, n),
        "card": rng.random(n) < 0.3,
        "town": rng.choice(["Ulm", "Köln", "Bad Ems"], n),
        "tier": np.array(["free", "plus", "gold"])[tier],
    }
    return pandas.DataFrame(table), y


def arrays(result):
    return {name: getattr(result, name).compute(scheduler="synchronous") for name in NAMES}


def assert_identical(result, expected):
    for (name, a), b in zip(arrays(result).items(), arrays(expected).values(), strict=True):
        assert a.tobytes() == b.tobytes(), name
    np.testing.assert_array_equal(result.center_indices, expected.center_indices)


def assert_exact(result, reference, centers=None, rtol=0):
    found = arrays(result)
    np.testing.assert_allclose(found["rho"], reference.rho, rtol=rtol, atol=0)
    np.testing.assert_array_equal(found["parent"], reference.parent)
    np.testing.assert_allclose(found["delta"], reference.delta, rtol=rtol, atol=0)
    if centers is not None:
        np.testing.assert_array_equal(result.center_indices, centers)
        np.testing.assert_array_equal(found["labels"], reference.labels(centers))


def same_partition(a, b):
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))


def sktdpc(*arguments, code=0, program=process.COMMAND, file_size=None):
    done = process.run(program, arguments, file_size)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def signalled_run(path, count, number, *flags, holds=False):
    return process.run(SIGNALLED, [int(holds), path, count, int(number), "run", *flags])


def files(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def stages_of(keys):
    return {key.split("/")[1].split("-")[0] for key in keys} - {"zarr.json"}


def unpack(fixture):
    shutil.unpack_archive(ROOT / "tests" / "data" / f"{fixture}.zip")


def labels_of(X, **options):
    return cluster(X, **options).labels.compute()


def invoke(*arguments):
    """What the command prints, run in this process, which is quicker. Errors are raised."""
    done = CliRunner().invoke(commands.sktdpc, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout
