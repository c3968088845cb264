"""Showing to `help` the keywords that a function takes as `**options`."""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from sktdpc_scale.settings import CONFIG_HELP, Settings

Function = TypeVar("Function", bound=Callable[..., Any])
_FIELDS = {field.name: field for field in dataclasses.fields(Settings)}


def _entry(name: str) -> str:
    text = _FIELDS[name].metadata["help"] if name in _FIELDS else CONFIG_HELP
    return f"{name}\n{textwrap.indent(textwrap.fill(text, 84), '    ')}"


def describing(estimator: Function) -> Function:
    """Fill `{parameters}` in the docstring of a class whose parameters are settings."""
    entries = "\n".join(map(_entry, inspect.signature(estimator).parameters))
    estimator.__doc__ = inspect.cleandoc(estimator.__doc__ or "").format(parameters=entries)
    return estimator


def showing(function: Function) -> Function:
    """Spell out `**options: Unpack[Keywords]` in the signature and the docstring."""
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    (keywords,) = get_args(options.annotation)
    lines = [inspect.cleandoc(function.__doc__ or ""), "", "Other Parameters", "----------------"]
    kinds = keywords.__annotations__
    for name, kind in ((name, kinds[name]) for name in [*_FIELDS, "config"] if name in kinds):
        default = _FIELDS[name].default if name in _FIELDS else None
        only_by_name = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, only_by_name, default=default, annotation=kind))
        lines.append(_entry(name))
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = "\n".join(lines)
    return function
