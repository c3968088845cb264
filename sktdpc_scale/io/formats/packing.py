"""The values of an xarray variable as its attributes mean them: unpacked, and with gaps masked."""

from typing import Any

import numpy as np

from sktdpc_scale.errors import InputError
from sktdpc_scale.io.formats.stored_arrays import FILLS

_NO_DATA = "_FillValue", "missing_value", "nodata"
_Packing = tuple[Any, Any]  # A step and an offset.
_PLAIN = 1, 0


def loaded(name: str, variable: Any) -> Any:
    """Whether or not xarray has decoded it."""
    values, attrs = variable.compute(scheduler="synchronous").values, variable.attrs
    if values.dtype.kind not in "iuf":
        return values
    if attrs.keys() & {"scales", "offsets"}:
        raise InputError(
            f"The bands of {name} have scales that are not applied yet. Open it with "
            "mask_and_scale=True, or give its path."
        )
    undone, to_undo = _packing(variable.encoding), _packing(attrs)
    kind = np.dtype(variable.encoding.get("dtype", values.dtype))
    stored = values if undone == _PLAIN else (values - undone[1]) / undone[0]
    stored = stored.round() if stored is not values and kind.kind in "iu" else stored
    marks = [each for n in _NO_DATA if attrs.get(n) is not None for each in np.ravel(attrs[n])]
    if values.dtype.kind == "f":
        marks = list(np.array([*marks, FILLS["f8"]], values.dtype))
    missing = np.isin(values, marks) | _is_unwritten(stored, kind, variable)
    missing |= _is_invalid(name, values, stored, variable)
    values = values if to_undo == _PLAIN else values * np.float64(to_undo[0]) + to_undo[1]
    return np.ma.array(values, mask=missing) if missing.any() else values


def _packing(notes: dict[str, Any]) -> _Packing:
    return notes.get("scale_factor") or 1, notes.get("add_offset") or 0


def _is_unwritten(stored: Any, kind: np.dtype[Any], variable: Any) -> Any:
    """NetCDF fills such cells with a number of its own, unless the variable names another."""
    notes = variable.encoding | variable.attrs
    is_netcdf = "contiguous" in notes or str(notes.get("source")).endswith(".nc")
    is_filled = is_netcdf and notes.get("_FillValue") is None and kind.str[1:] in FILLS
    return is_filled and stored == FILLS[kind.str[1:]]


def _is_invalid(name: str, values: Any, stored: Any, variable: Any) -> Any:
    """Whole bounds are packed as the values were."""
    attrs, found = variable.attrs, np.zeros(values.shape, bool)
    bounds = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for bound, is_beyond in zip(bounds, (np.less, np.greater), strict=False):
        if isinstance(bound, np.integer):
            if "dtype" not in variable.encoding and (values % 1 > 0).any():
                raise InputError(
                    f"The valid range of {name} is for packed values, and xarray has forgotten "
                    "how they were packed. Mask the cells beyond it, and delete that attribute."
                )
            if str((variable.encoding | attrs).get("_Unsigned")).lower() == "true":
                bound = bound.astype(f"u{bound.itemsize}")
        if isinstance(bound, np.number | int | float):
            found |= is_beyond(stored if isinstance(bound, np.integer | int) else values, bound)
    return found
