import pickle

import distributed
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktdpc_scale import SKTDPC, InputError, cluster, open_result
from tests.helpers import blobs, vectors


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([SKTDPC()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_works_in_a_pipeline_and_clones_and_pickles():
    X = blobs(600)
    pipeline = clone(make_pipeline(StandardScaler(), SKTDPC(n_clusters=3)))
    labels = pipeline.fit_predict(X)
    scaled, fitted = pipeline[0].transform(X), pipeline[-1]
    np.testing.assert_array_equal(labels, cluster(scaled, n_clusters=3).labels)
    np.testing.assert_array_equal(fitted.cluster_centers_, scaled[fitted.center_indices_])
    predicted = pickle.loads(pickle.dumps(pipeline)).predict(X)
    assert isinstance(predicted, np.ndarray)
    np.testing.assert_array_equal(predicted, labels)


def test_a_sample_weight_of_zero_skips_the_row():
    weights = np.arange(600) % 3
    labels = SKTDPC().fit_predict(blobs(600), sample_weight=weights)
    np.testing.assert_array_equal(labels < 0, weights == 0)


def test_it_uses_workers_that_share_its_store(client):
    X = vectors(1200)
    model = SKTDPC(graph="approximate", store="s", tile_size=500)
    with distributed.get_task_stream(client) as tasks:
        model.fit(X)
    assert any("sktdpc" in str(task["key"]) for task in tasks.data)
    np.testing.assert_array_equal(model.predict(X), open_result("s").labels)
    with pytest.raises(InputError, match="overwrite"):
        model.fit(X[:600])
    assert len(model.set_params(overwrite=True).fit(X[:600]).probabilities_) == 600
