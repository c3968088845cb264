"""S3 that falters, refuses, or lacks something; and the options of other object stores."""

import collections
import time

import fsspec
import numpy as np
import pandas
import pyarrow
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from scripts import s3_server
from sktdpc_scale import InputError, SktdpcError, cluster
from sktdpc_scale.engine.prune import prune
from sktdpc_scale.io.outputs import remote_folder
from sktdpc_scale.query import parquet_folder
from sktdpc_scale.store.remote import open_backend
from sktdpc_scale.store.urls import options_for
from sktdpc_scale.store.writer import writing
from tests.helpers import blobs

X = blobs(900)
DENIED = "<DeleteResult><Error><Key>k</Key><Code>AccessDenied</Code></Error></DeleteResult>"


@pytest.mark.parametrize("seconds", [0.5, pytest.param(60, marks=pytest.mark.slow)])
def test_a_run_outlasts_errors_on_its_input_its_store_and_its_output(s3, seconds):
    zarr.create_array(f"s3://bucket/falters{seconds}.zarr", data=X, storage_options=s3)
    began, failed = {}, collections.Counter()

    def fault(_, path, __):
        for key, share in (".zarr/c/", 1 / 60), ("/rho/c/0", 1), ("out.csv", 1 / 60):
            is_early = (
                key in path and time.time() < began.setdefault(key, time.time()) + seconds * share
            )
            if is_early or (key in path and failed[key] < 4):
                failed[key] += 1
                return 500, False
        return None

    with s3_server.proxied(s3, fault) as (options, _):
        url = f"s3://bucket/falters{seconds}"
        result = cluster(f"{url}.zarr", url, output=f"{url}-out.csv", storage_options=options)
        np.testing.assert_array_equal(result.labels, cluster(X).labels)
    assert len(failed) == 3


def test_a_deletion_that_s3_only_pretends_to_make_is_an_error(s3):
    cluster(X, url := "s3://bucket/undeletable", storage_options=s3).recut(n_clusters=2, name="a")
    with s3_server.proxied(s3, lambda verb, *_: verb == "POST" and (200, False, DENIED)) as found:
        with pytest.raises(PermissionError, match="Cannot delete k: AccessDenied"):
            prune(open_backend(url, found[0]), "a", False)
        with (
            pytest.raises(PermissionError, match="AccessDenied"),
            writing(open_backend(url + "2", found[0])),
        ):
            pass


def test_a_service_without_conditional_writes_is_refused(s3):
    def fault(_, __, headers):
        return "If-None-Match" in headers and (501, False)

    with (
        s3_server.proxied(s3, fault) as (options, _),
        pytest.raises(InputError, match="no conditional writes"),
    ):
        cluster(X, "s3://bucket/unconditional", storage_options=options)


def test_a_folder_on_s3_is_never_read_as_a_mix_of_two(s3, monkeypatch):
    monkeypatch.setattr(parquet_folder, "_FILE_ROWS", 256)
    url, copy = "s3://bucket/mixed/", remote_folder.copy
    result = cluster(X, output=url, tile_size=64, storage_options=s3)

    def read():
        return pandas.read_parquet(url, storage_options=s3 | {"use_listings_cache": False})["label"]

    def failing(fs, source, target):
        if target.endswith("2.parquet"):
            raise OSError("Cut off")
        copy(fs, source, target)

    np.testing.assert_array_equal(read(), result.labels)
    with monkeypatch.context() as patch:
        patch.setattr(remote_folder, "copy", failing)
        with pytest.raises(SktdpcError, match=r"Cut off\. Run the same command again"):
            result.recut(n_clusters=2, output=url, storage_options=s3)
    with pytest.raises(pyarrow.ArrowInvalid):
        read()
    result = cluster(X[:300], output=url, tile_size=64, storage_options=s3)
    np.testing.assert_array_equal(read(), result.labels)


def test_options_reach_the_file_system_that_they_are_meant_for(monkeypatch):
    class Base(MemoryFileSystem):
        def __init__(self, token=None, requester_pays=False, **options): ...

    class Extended(Base):  # As gcsfs has it.
        def __init__(self, *arguments, **options): ...

    monkeypatch.setattr(fsspec, "get_filesystem_class", lambda _: Extended)
    own = {"token": "anon", "requester_pays": True}
    assert options_for("gs://b/x", own) == options_for("gs://b/x", {"gcs": own}) == own
    assert options_for("gs://b/x", {"key": "k", "secret": "s", "token": "of S3"}) == {}
    assert options_for("s3a://b/x", {"s3": own}).items() >= own.items()
