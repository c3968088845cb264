"""Showing to `help` the keywords that a function takes as `**options`."""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from sktdpc_scale.settings import CONFIG_HELP, Settings

Function = TypeVar("Function", bound=Callable[..., Any])
_FIELDS = {field.name: field for field in dataclasses.fields(Settings)}


def showing(function: Function) -> Function:
    """Spell out `**options: Unpack[Keywords]` in the signature and the docstring."""
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    (keywords,) = get_args(options.annotation)
    lines = [inspect.cleandoc(function.__doc__ or ""), "", "Other Parameters", "----------------"]
    for name, kind in keywords.__annotations__.items():
        field = _FIELDS.get(name)
        default, text = (field.default, field.metadata["help"]) if field else (None, CONFIG_HELP)
        only_by_name = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, only_by_name, default=default, annotation=kind))
        lines += [name, textwrap.indent(textwrap.fill(text, 84), "    ")]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = "\n".join(lines)
    return function
