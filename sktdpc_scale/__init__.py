"""Exact density peaks clustering for more points than fit in memory."""

import importlib
from typing import TYPE_CHECKING, Any

from sktdpc_scale.errors import DamagedStoreError, InputError, SktdpcError, StoreInUseError
from sktdpc_scale.store import earlier_formats

if TYPE_CHECKING:
    from sktdpc_scale.api import cluster, open_result
    from sktdpc_scale.estimator import SKTDPC as SKTDPC
    from sktdpc_scale.result import Result

__version__ = "0.3.0"
# SKTDPC is left out so that a star import works without scikit-learn.
__all__ = [
    "DamagedStoreError",
    "InputError",
    "Result",
    "SktdpcError",
    "StoreInUseError",
    "cluster",
    "open_result",
]

# Imported on first use, so that `sktdpc --help` loads none of Dask, Zarr or Numba.
_HOMES = {"cluster": "api", "open_result": "api", "Result": "result", "SKTDPC": "estimator"}
earlier_formats.register()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "SKTDPC", "__version__"]
