"""The scikit-learn estimator."""

from typing import Any

import numpy as np
import pandas
from numpy.typing import NDArray

from sktdpc_scale.api import cluster
from sktdpc_scale.engine.budget import workers_for
from sktdpc_scale.errors import InputError, import_extra
from sktdpc_scale.io import roles
from sktdpc_scale.redaction import guarded_options, guarded_urls
from sktdpc_scale.settings import load
from sktdpc_scale.settings.signatures import describing
from sktdpc_scale.store import earlier_formats

import_extra("sklearn", "sklearn", "The SKTDPC estimator")

from sklearn.base import BaseEstimator, ClusterMixin  # noqa: E402
from sklearn.metrics import pairwise_distances_argmin_min  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_ROUNDING = 1e-3  # Of a distance that comes from a cosine in float32.


@describing
class SKTDPC(ClusterMixin, BaseEstimator):
    """Density peaks clustering of data in memory.

    Each parameter is the keyword of the same name in `cluster`, which also takes data that does
    not fit in memory.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each row's cluster; -1 for noise and for rows of weight 0.
    probabilities_ : ndarray of shape (n_samples,)
        How firmly each row belongs to its cluster, from 0 for noise to 1 at the center.
    center_indices_ : ndarray of shape (n_clusters,)
        The row of each center.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        Those rows' values; sparse if X was.
    n_clusters_ : int
    result_ : Result
        For rho, delta, the table of clusters, plots and re-cuts.
    """

    def __init__(
        self,
        n_neighbors: int = 16,
        *,
        n_clusters: int | None = None,
        center_rule: str = "auto",
        sensitivity: float = 1.0,
        min_cluster_size: int | None = None,
        rho_min: float | None = None,
        delta_min: float | None = None,
        noise: bool = False,
        max_distance: float | None = None,
        max_gap: float | None = None,
        metric: str = "auto",
        period: Any = None,
        scale: Any = "auto",
        pca: int | None = None,
        graph: Any = "exact",
        probes: int | None = None,
        store: Any = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        memory_limit: int | str | None = None,
        tile_size: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.n_clusters = n_clusters
        self.center_rule = center_rule
        self.sensitivity = sensitivity
        self.min_cluster_size = min_cluster_size
        self.rho_min = rho_min
        self.delta_min = delta_min
        self.noise = noise
        self.max_distance = max_distance
        self.max_gap = max_gap
        self.metric = metric
        self.period = period
        self.scale = scale
        self.pca = pca
        self.graph = graph
        self.probes = probes
        self.store = store
        self.overwrite = overwrite
        self.storage_options = storage_options
        self.n_jobs = n_jobs
        self.memory_limit = memory_limit
        self.tile_size = tile_size

    def __setattr__(self, name: str, value: Any) -> None:
        """scikit-learn prints the parameters themselves, so it is they that hide their secrets."""
        guard = {"storage_options": guarded_options, "store": guarded_urls, "graph": guarded_urls}
        super().__setattr__(name, guard[name](value) if name in guard else value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(earlier_formats.estimator_state(state, SKTDPC().get_params()))
        self.set_params(**self.get_params(deep=False))  # So that they hide their secrets.

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, mass: Any = None) -> "SKTDPC":
        """Cluster the rows of X.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The metric "auto" is cosine for a sparse matrix, and otherwise euclidean.
        y : ignored
        sample_weight : array-like of shape (n_samples,)
            Whole numbers. A row of weight w counts as w copies.
        mass : array-like of shape (n_samples,)
            Real weights, which weigh the density.
        """
        if hasattr(X, "dims") and roles.has_cells(X):
            raise InputError("X is a raster, and the estimator takes rows. Pass it to cluster().")
        X = validate_data(self, X, accept_sparse="csr")
        if sample_weight is not None:
            scalar = np.isscalar(sample_weight)
            sample_weight = (
                np.full(X.shape[0], sample_weight) if scalar else np.asarray(sample_weight)
            )
        options = self.get_params(deep=False) | {"weights": sample_weight, "mass": mass}
        if (
            self.scale in (None, "auto") and self.metric != "haversine"
        ):  # Which must refuse radians.
            options["scale"] = "none"
        if is_sparse := hasattr(X, "tocsr"):
            options["missing"] = "skip"  # An empty row gets -1.
        elif self.metric == "auto":
            options["metric"] = "euclidean"
        data = X if is_sparse else self._named(X)
        self.result_ = cluster(data, columns=self._columns(data), quiet=True, **options)
        self.labels_ = self.result_.labels.compute(scheduler="synchronous")
        self.probabilities_ = self.result_.strength.compute(scheduler="synchronous")
        self.center_indices_ = self.result_.center_indices
        self.cluster_centers_ = X[self.center_indices_].astype(np.float64)
        self._sparse_rows = self._kept(X) if is_sparse else None
        self.n_clusters_ = self.result_.n_clusters
        return self

    @property
    def outlier_scores_(self) -> NDArray[np.float64]:
        """How strange each row is. They are found when they are first asked for."""
        check_is_fitted(self)
        try:
            return np.asarray(self.result_.outlier_scores.compute(scheduler="synchronous"))
        except InputError as error:
            raise AttributeError(str(error)) from None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, mass: Any = None
    ) -> NDArray[np.int64]:
        """Fit, with the parameters of `fit`, and return `labels_`."""
        return np.asarray(self.fit(X, sample_weight=sample_weight, mass=mass).labels_)

    def predict(self, X: Any) -> NDArray[np.int64]:
        """For each row of X, the label of the nearest fitted point; -1 past `max_distance`."""
        check_is_fitted(self)
        if (rows := getattr(self, "_sparse_rows", None)) is not None:
            return self._by_cosine(validate_data(self, X, reset=False, accept_sparse="csr"), *rows)
        X = validate_data(self, X, reset=False)
        by_name = self.result_._job.summary("ingest")["named"]
        labels = self.result_.predict(self._named(X) if by_name else X, quiet=True)
        return np.asarray(labels.compute(scheduler="threads", num_workers=workers_for(self.n_jobs)))

    def _kept(self, X: Any) -> tuple[Any, NDArray[np.int64], float]:
        """A result keeps no sparse rows, so here they are, with their labels and their reach.

        Under `noise`, that is as far as any row in a cluster lies from its nearest.
        """
        used, reach = np.isfinite(self.result_.rho.compute(scheduler="synchronous")), np.inf
        if self.noise and (graph := self.result_.graph()[self.labels_ >= 0]).nnz:
            nearest = np.minimum.reduceat(graph.data, graph.indptr[:-1][np.diff(graph.indptr) > 0])
            reach = nearest[nearest < np.sqrt(2)].max(initial=0) + _ROUNDING
        limits = self.max_distance, self.max_gap, reach
        return X[used], self.labels_[used], min(each for each in limits if each is not None)

    def _by_cosine(
        self, X: Any, rows: Any, labels: NDArray[np.int64], reach: float
    ) -> NDArray[np.int64]:
        """Sharing no column gives -1."""
        nearest, gaps = pairwise_distances_argmin_min(X, rows, metric="cosine")
        return np.where((gaps != 1) & (np.sqrt(2 * gaps) <= reach), labels[nearest], -1)

    def _columns(self, data: Any) -> list[int] | None:
        """All as they are, unless haversine can tell the latitude by its name."""
        if not isinstance(data, pandas.DataFrame):
            return None
        names = list(data.columns)
        has_xy = {"x", "y"} <= set(map(roles.axis_of, names))
        is_known = self.metric == "haversine" and (has_xy or roles.named_pair("X", names))
        return None if is_known else list(range(len(names)))

    def _named(self, X: Any) -> Any:
        """Haversine and factors go by the columns' names, which scikit-learn's checks take off."""
        by_name = self.metric == "haversine" or bool(load({"scale": self.scale}).factors)
        if not by_name or not hasattr(self, "feature_names_in_"):
            return X
        return pandas.DataFrame(X, columns=self.feature_names_in_, copy=False)
