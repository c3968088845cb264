"""A secret goes to the server that it is for, and nowhere else."""

import copy
import functools
import http.server
import logging
import os
import pickle
import re
import threading
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from sklearn.base import clone
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

from sktdpc_scale import SKTDPC, SktdpcError, cluster, open_result
from sktdpc_scale.redaction import without_secrets
from sktdpc_scale.store.remote import open_backend
from tests.helpers import blobs, files, invoke, sktdpc, unpack

X = blobs(500)
SECRET = "hunter2"
FORMS = [
    f"http://{SECRET}@{{host}}/{{name}}?{SECRET}",
    f"http://me:{SECRET}@{SECRET}@{{host}}/{{name}}?a=1&sig=x/{SECRET}/y#{SECRET}",
]


@pytest.mark.parametrize(
    ("name", "public"),
    [
        ("https://TOKEN@host/a.csv?TOKEN", "https://host/a.csv"),
        ("https://me:p@ss/w?rd@host:8080/a.csv?x=a@b", "https://host:8080/a.csv"),
        ("ftp://me@example.org:a/b#1@host/a.csv", "ftp://host/a.csv"),
        ("https://me:123456#x@host/a.csv", "https://host/a.csv"),
        ("ftp://me:p#s s@host/a.csv", "ftp://host/a.csv"),
        ("zip://a.csv::https://me:pw@host/b.zip?sig=1", "zip://a.csv::https://host/b.zip"),
        ("s3://bucket/a.csv?X-Amz-Signature=1", "s3://bucket/a.csv"),
        ("s3://bucket/a.csv?SomeToken", "s3://bucket/a.csv"),
        ("http://u:12/SECRET@127.0.0.1/s", "http://127.0.0.1/s"),
        ("http://u:12?SECRET@host:9000", "http://host:9000"),
        ("s3://u:1#SECRET@bucket.example", "s3://bucket.example"),
        ("https://host:8080/a.csv?x=a@b", "https://host:8080/a.csv"),
        ("http://u:12/SECRET?k=x@127.0.0.1/s", "http://127.0.0.1/s"),
        ("s3://u:12/SECRET@bucket.zarr", "s3://bucket.zarr"),
        ("http://host:9000/run@2/d.fits", None),
        ("https://host:8080/a@2x.csv", None),
        ("https://[::1]:8080/a@2x.csv", None),
        ("s3://bucket/me@home/12:00/part-?-of-ten.csv", None),
        ("abfs://container@account.example/a.csv", None),
        ("what?/me@home.csv", None),
    ],
)
def test_a_name_loses_its_secrets_and_nothing_else(name, public):
    assert without_secrets(name) == (public or name)


class Ranges(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not wanted:
            return super().do_GET()
        data = Path(self.translate_path(self.path)).read_bytes()[
            int(wanted[1]) : int(wanted[2]) + 1
        ]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def host():
    os.mkdir("www")
    frame = pandas.DataFrame(X, columns=["x", "y"])
    Path("www/in.csv").write_text(frame.to_csv(index=False) + "Total,1\n")  # For a warning.
    frame.to_parquet("www/in.parquet")
    Path("www/bad.npy").write_bytes(b"\x93NUMPY\1\0 cut short")
    np.savez("www/graph.npz", indices=kneighbors_graph(X, 16).indices.reshape(-1, 16))
    handler = functools.partial(Ranges, directory=os.path.abspath("www"))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def failure(attempt):
    with pytest.raises(SktdpcError) as caught:
        attempt()
    return "".join(traceback.format_exception(caught.value)) + repr(caught.value)


def shown_by(result):
    texts = repr(result), result._repr_html_(), str(result.summary), repr(result.labels)
    return [*texts, str(pickle.dumps(result)), str(pickle.dumps(result.recut(n_clusters=2)))]


def assert_clean(secrets, texts):
    texts = [*texts, *(str(data) for path, data in files(".").items() if path.suffix != ".toml")]
    for secret in secrets:
        assert [
            text[max(0, text.find(secret) - 200) :][:300] for text in texts if secret in text
        ] == []


@pytest.mark.parametrize("form", FORMS)
def test_a_secret_in_a_url_is_found_nowhere(host, form, caplog):
    url, texts = functools.partial(form.format, host=host), []
    options = {"storage_options": {"headers": {"X-Key": SECRET}}}
    with (
        caplog.at_level(logging.INFO, "sktdpc_scale"),
        warnings.catch_warnings(record=True) as warned,
    ):
        warnings.simplefilter("always")
        for name in ("in.csv", "in.parquet"):
            result = cluster(url(name=name), name, graph=url(name="graph.npz"), **options)
            result.predict(url(name=name), output="new.csv", **options)
            texts += [*shown_by(result), invoke("info", name), invoke("info", name, "--json")]
    assert host in caplog.text
    assert host in str(warned[0].message)
    invoke("report", "in.csv", "-o", "report.html")
    texts += [caplog.text, *(str(each.message) for each in warned)]
    for setting in ("store", "follow", "graph", "output", "config", "n_clusters"):
        value = url(name="absent.npy" if setting == "graph" else "absent")
        texts.append(failure(functools.partial(cluster, X, **{setting: value})))
    texts += [failure(functools.partial(cluster, url(name=n))) for n in ("absent", "bad.npy")]
    model = SKTDPC(graph=(url(name="i.npy"), None), store=url(name="s"), **options)
    texts += [repr(make_pipeline(model)), estimator_html_repr(model), str(pickle.dumps(model))]
    assert clone(model).get_params() == model.get_params()
    assert_clean([SECRET], texts)


def test_the_command_prints_no_secret(host):
    url = FORMS[0].format(host=host, name="in.csv")
    runs = [
        sktdpc("run", url, "--store", "s", "--json"),
        sktdpc("run", f"http://{host}/absent?a=b::{SECRET}", "--store", "s", code=2),
        sktdpc("run", url, url, code=2),
        sktdpc("run", f"http://me:{SECRET}/x@{host}/in.csv", "-o", "o.csv", code=2),
    ]
    assert_clean([SECRET], [done.stdout + done.stderr for done in runs])


def test_keys_for_s3_are_found_nowhere_and_a_pickle_takes_them_from_its_surroundings(
    s3, monkeypatch, caplog
):
    store, options = "s3://bucket/secrets", {"storage_options": s3}
    with caplog.at_level(logging.INFO, "sktdpc_scale"):
        model = SKTDPC(store=store, **options).fit(X)
    Path("s3.toml").write_text(
        "[storage_options]\n" + "".join(f'{k}="{v}"\n' for k, v in s3.items())
    )
    invoke("report", store, "--config", "s3.toml", "-o", "report.html")
    texts = [caplog.text, *shown_by(model.result_), repr(model), estimator_html_repr(model)]
    texts += [str(pickled := pickle.dumps(model)), invoke("info", store, "--config", "s3.toml")]
    fs = open_backend(store, s3).fs
    texts += map(str, fs.cat(fs.find(store)).values())
    monkeypatch.setattr(type(fs), "retries", 1)
    s3 = s3 | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    for wrong in {"token": f"{SECRET}\n"}, {"client_kwargs": {"aws_secret": SECRET}}:
        texts.append(failure(functools.partial(open_result, store, storage_options=s3 | wrong)))
    assert_clean([s3["key"], s3["secret"], SECRET], texts)
    for each in (clone(model).fit(X), copy.deepcopy(model)):
        np.testing.assert_array_equal(each.predict(X), model.labels_)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3["key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", s3["secret"])
    np.testing.assert_array_equal(pickle.loads(pickled).predict(X), model.labels_)


def test_a_secret_that_an_earlier_release_stored_goes_no_further():
    unpack("format-3")
    manifest = Path("store/zarr.json")
    manifest.write_text(manifest.read_text().replace("fixes.csv", f"https://{SECRET}@host/a.csv"))
    texts = shown_by(open_result("store").recut(name="new"))
    assert_clean([SECRET], texts)
