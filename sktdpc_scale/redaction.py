"""Keeping passwords, keys and tokens out of names, messages and pickles."""

import re
from collections.abc import Mapping
from typing import Any

_URL = re.compile(r"[a-zA-Z][\w+.-]*://\S*[^\s'\".,:;)>]")
_WEB = ("http", "https")
_NAMING_A_CONTAINER = ("abfs", "abfss", "az", "wasb", "wasbs")  # As in abfs://container@account.
# Options of fsspec that say where a store is. Any other may be a secret.
_PUBLIC_OPTIONS = {
    *("endpoint_url", "region_name", "use_ssl", "verify", "anon", "profile", "requester_pays"),
    *("version_aware", "addressing_style", "signature_version", "use_listings_cache"),
    *("host", "port", "account_name", "project", "target_protocol", "fo"),
}
# In u:12/x@host/a, 12/x may be a password. It is a port and a path only if no host follows the @.
_AFTER_A_PORT = re.compile(
    r"[^:]*:\d{1,5}(?=[/?#])([^@]*\?[\w.-]+=[^@]*(@[^/@]*)+$|[^@]*@("
    r"(?!\d+\.\d+\.)\d[^@]*$|[^/:@?]*\."
    r"(csv|tsv|txt|parquet|np[yz]|zarr|(geo)?jsonl?|gz|h5|xlsx|gpkg|la[sz])/?($|\?)))"
)
_WITHOUT_PORTS = ("s3", "s3a", "gs", "gcs")
_MARKS = r"[:@/?#]"
_SHORTEST_SECRET = 4
_SEEN: set[str] = set()


def without_secrets(name: str) -> str:
    """A path or URL without the user, the password and the query that a URL can carry."""
    return "::".join(_public(link) for link in re.split(r"::(?=[\w+.-]+://)", name))


def _public(url: str) -> str:
    scheme, mark, rest = url.partition("://")
    protocol, user = scheme.rpartition("::")[2].lower(), ""
    if not mark:
        return url
    # People paste passwords as they are, so one may hold any of @ / ? and #.
    has_port = protocol not in _WITHOUT_PORTS and _AFTER_A_PORT.match(rest)
    if re.match(r"[^/:?\[]*:[^@]*@", rest) and not has_port:
        user = re.findall(r"^[^:]*:[^@]*@(?:(?!\?[\w.-]+=).)*", rest)[0].rpartition("@")[0]
    elif protocol not in _NAMING_A_CONTAINER:
        user = re.split(r"[/?#]", rest)[0].rpartition("@")[0]
    rest = rest.removeprefix(f"{user}@")
    # Elsewhere than on the web, a question mark can be part of a pattern, as in part?.csv.
    query = r"[?#].*" if protocol in _WEB else r"\?([^/]*=.*|(?!.*\.\w{1,10}/?$)[^/]{6,}$)"
    return scheme + mark + re.sub(query, "", rest, flags=re.S)


def text_without_secrets(text: str) -> str:
    return _URL.sub(lambda url: without_secrets(url[0]), text)


def public_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a file system's options that are known to hold no secret."""
    public: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, Mapping):
            public |= {name: inner} if (inner := public_options(value)) else {}
        elif name in _PUBLIC_OPTIONS:
            public[name] = without_secrets(value) if isinstance(value, str) else value
    return public


def note_secrets(url: str, options: Mapping[str, Any]) -> None:
    """Remember what a library is about to be given, since its errors may quote any part."""
    public = re.split(_MARKS, without_secrets(url))
    _SEEN.update(part for part in re.split(_MARKS, url) if part not in public)
    for name, value in options.items():
        if isinstance(value, Mapping):
            note_secrets("", value)
        elif isinstance(value, str) and name not in _PUBLIC_OPTIONS:
            _SEEN.update(value.split())


def cause_of(error: BaseException) -> str:
    """What another library's error says, on one line and with no secret."""
    text = text_without_secrets(" ".join(str(error).split())) or type(error).__name__
    for secret in sorted(_SEEN, key=len, reverse=True):
        text = text.replace(secret, "***") if len(secret) >= _SHORTEST_SECRET else text
    return text


class _GuardedUrl(str):
    def __repr__(self) -> str:
        return repr(without_secrets(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (without_secrets(self),)

    def __deepcopy__(self, _: Any) -> "_GuardedUrl":
        return self


class _GuardedOptions(dict[str, Any]):
    def __repr__(self) -> str:
        return repr(dict.fromkeys(self, "***") | public_options(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (public_options(self),)

    def __deepcopy__(self, _: Any) -> "_GuardedOptions":
        return _GuardedOptions(self)


def guarded_options(options: Any) -> Any:
    """Equal options, whose `repr` and pickle hold no secret."""
    is_plain = isinstance(options, Mapping) and not isinstance(options, _GuardedOptions)
    return _GuardedOptions(options) if is_plain else options


def guarded_urls(value: Any) -> Any:
    """The same for a URL or a pair of them. Any other value comes back as it is."""
    if type(value) is str and without_secrets(value) != value:
        return _GuardedUrl(value)
    if isinstance(value, tuple | list):
        items = [guarded_urls(item) if isinstance(item, str) else item for item in value]
        return value if all(a is b for a, b in zip(items, value, strict=True)) else tuple(items)
    return value
