import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktdpc_scale import SKTDPC, cluster
from tests.helpers import blobs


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
