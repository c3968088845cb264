"""The threads of one machine, and the values that only its memory holds."""

import threading

import numpy as np
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.engine import units
from sktdpc_scale.engine.crew import Crew
from sktdpc_scale.search.by_cells import probing
from sktdpc_scale.store import activity
from sktdpc_scale.store.held import Held
from tests.helpers import assert_identical, blobs


@pytest.fixture
def crew():
    yield (crew := Crew())
    crew.close()


def test_a_thread_with_no_task_left_helps_the_last(crew):
    meeting = threading.Barrier(2, timeout=30)

    def last():
        while activity.threads() < 2:
            pass
        return sorted(activity.shared(lambda _: meeting.wait(), range(2)))

    for calls, expected in ([last, int], [[0, 1], 0]), ([int, last], [0, [0, 1]]):
        assert crew.wave(calls, 2) == expected
    assert (activity.threads(), crew.wave([activity.threads], 1)) == (1, [1])


def test_the_first_error_ends_a_wave_and_stops_its_tasks(crew):
    def endless():
        while True:
            activity.raise_if_stopped()

    with pytest.raises(ZeroDivisionError):
        crew.wave([endless, lambda: 1 / 0, pytest.fail], 2)


def test_a_task_has_nothing_of_the_caller(crew):
    with np.errstate(all="raise"), activity.journal() as written:
        assert crew.wave([lambda: activity.note_written("a") or np.geterr()["under"]], 2) == [
            "ignore"
        ]
    assert not written


@pytest.mark.parametrize("options", [{"index": "cells"}, {"graph": "approximate"}])
def test_queries_that_are_shared_out_get_the_same_lists(options, monkeypatch):
    X = np.random.default_rng(0).normal(size=(3000, 20))
    expected = cluster(X, n_jobs=1, **options)
    monkeypatch.setattr(probing, "_FEW_PAIRS", 0)
    assert_identical(cluster(X, n_jobs=3, tile_size=3000, **options), expected)


@pytest.mark.parametrize("is_stopped", [True, False])
def test_values_that_had_no_file_are_read_again_and_not_taken_from_earlier_input(
    is_stopped, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    X, options = blobs(3000), {"store": "s", "tile_size": 256, "n_jobs": 1}
    tight = cluster(X, dry_run=True, **options)["memory"] - 1000
    with pytest.raises(InputError, match="row 2999"):
        cluster(np.vstack([X[:0:-1], [np.nan, 0]]), memory_limit=tight, **options)
    if is_stopped:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(units, "check", stop) or cluster(X, **options)
    else:
        monkeypatch.setattr(Held, "resize", lambda *_: False)
    assert_identical(cluster(X, **options), cluster(X))
