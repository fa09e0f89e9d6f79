"""Maps what players and manifests name onto the configured origins, and nothing else."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote_plus

from hubcache.edge.http.protocol import escape_url
from hubcache.topologies._settings import Origin


class Resource(NamedTuple):
    """Something at a configured origin. Only these can be fetched."""

    origin: Origin
    target: str
    """The path and query, starting with a slash."""
    key: str
    """Its name in the cache: the origin's URL and the target, without ignored parameters."""

    @property
    def url(self) -> str:
        return self.origin.url + self.target

    @property
    def ignored_query(self) -> list[str]:
        """The `name=value` pairs that the key leaves out."""
        pairs = self.target.partition("?")[2].split("&")
        return [pair for pair in pairs if _name(pair) in self.origin.ignore_query]


class Origins:
    """The configured origins, by the host names and URLs that lead to them."""

    def __init__(self, origins: Sequence[Origin]) -> None:
        self.replace(origins)

    def replace(self, origins: Sequence[Origin]) -> None:
        self._default = origins[0]
        # An origin's own name wins over an address that several share.
        names = [(origin.url.removeprefix("http://"), origin) for origin in origins]
        names += [(f"{a}:{origin.port}", origin) for origin in origins for a in origin.addresses]
        self._by_host: dict[str, Origin] = {}
        for name, origin in names:
            self._by_host.setdefault(name.removesuffix(":80"), origin)

    def for_request(self, host: str, target: str) -> Resource:
        """What a request names. An unknown host means the first origin, as for a reverse proxy."""
        origin = self._by_host.get(host) or self._named(host) or self._default
        return _resource(origin, escape_url(target, "latin-1"))

    def for_url(self, url: str) -> Resource | None:
        """What an absolute URL names, if that is at a configured origin."""
        if url[:7].lower() != "http://":
            return None
        host, _, path = url[7:].partition("/")
        origin = self._by_host.get(host) or self._named(host)
        return _resource(origin, "/" + path) if origin else None

    def _named(self, host: str) -> Origin | None:
        return self._by_host.get(host.lower().removesuffix(":80").removesuffix("."))


def with_query(url: str, pairs: Sequence[str]) -> str:
    """`url` with those of these `name=value` pairs whose names it lacks."""
    path, _, query = url.partition("?")
    own = [pair for pair in query.split("&") if pair]
    names = set(map(_name, own))
    return f"{path}?{'&'.join(own + [pair for pair in pairs if _name(pair) not in names])}"


def _resource(origin: Origin, target: str) -> Resource:
    if "?" not in target or not origin.ignore_query:
        return Resource(origin, target, origin.url + target)
    path, _, query = target.partition("?")
    kept = "&".join(pair for pair in query.split("&") if _name(pair) not in origin.ignore_query)
    return Resource(origin, target, origin.url + path + (f"?{kept}" if kept else ""))


def _name(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0])
