"""Maps what players and manifests name onto the configured origins, and nothing else."""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus, urlsplit

from hubcache._errors import InputError
from hubcache._text import read_text
from hubcache.edge.http.protocol import HOP_BY_HOP, HttpError, escape_url
from hubcache.edge.http.signatures import WRONG, Claim, climbs, load_signer
from hubcache.edge.http.streams import Endpoint
from hubcache.topologies._settings import Origin

CMCD = "CMCD"
"""The parameter in which a player reports its state (CTA-5004). It differs on every request."""
CMCD_HEADERS = frozenset({"cmcd-object", "cmcd-request", "cmcd-session", "cmcd-status"})

_OWN_HEADERS = {"user-agent": "hubcache", "accept": "*/*"}
_OWN_SIGNATURE_S = 600
_RESERVED_HEADERS = HOP_BY_HOP | {"host", "range", "content-length", "accept-encoding"}
_HEADER_LINE = re.compile(r"([\w!#$%&'*+.^`|~-]+)[ \t]*:[ \t]*([ -~]*)", re.ASCII)
_ABSOLUTE = re.compile(r"(https?)://([^/?]*)/?(.*)", re.IGNORECASE | re.DOTALL)


class Resource(NamedTuple):
    """Something at a configured origin. Only these can be fetched."""

    origin: Origin
    target: str
    """The path and query, starting with a slash."""
    key: str
    """Its name in the cache: the origin's URL and the target, without tokens and CMCD."""

    @property
    def url(self) -> str:
        return self.origin.url + self.target

    @property
    def ignored_query(self) -> list[str]:
        """The `name=value` pairs that the key leaves out, but for CMCD."""
        pairs, names = self.target.partition("?")[2].split("&"), _token_names(self.origin)
        return [pair for pair in pairs if _name(pair) in names and _name(pair) != CMCD]

    @property
    def path_token(self) -> re.Match[str] | None:
        """The part of the path that the key leaves out."""
        return _path_token(self.origin, self.target.partition("?")[0])

    @property
    def secrets(self) -> tuple[str, ...]:
        """What the key leaves out for this viewer. A reply that holds any of it is theirs alone."""
        values = [pair.partition("=")[2] for pair in self.ignored_query]
        if token := self.path_token:
            values += [token[0].strip("/"), *filter(None, token.groups())]
        if signature := self.origin.signature:  # a playlist may sign each segment apart
            values.append(f"{signature.parameters[0]}=")
        return tuple({form: None for v in values if v for form in (v, unquote(v))})

    @property
    def path(self) -> str:
        """Without any token."""
        return self.key[len(self.origin.url) :].partition("?")[0]

    @property
    def base_url(self) -> str:
        """What a manifest's references start from, so that they hold nobody's path token."""
        _, mark, query = self.target.partition("?")
        return self.origin.url + self.path + mark + query

    def lend_tokens(self, url: str) -> str:
        """`url` with this viewer's tokens, which a fill needs to get past the origin. A signature
        in the query is not lent, since edges sign for themselves."""
        origin, token = self.origin, self.path_token
        if not url.startswith(origin.url + "/"):
            return url
        if token and not _path_token(origin, url[len(origin.url) :].partition("?")[0]):
            before = origin.url + token.string[: token.start()]
            if url.startswith(before):
                url = before + token[0] + url[len(before) :]
        signed = origin.signature.parameters if origin.signature else ()
        pairs = [pair for pair in self.ignored_query if _name(pair) not in signed]
        return with_query(url, pairs) if pairs else url


class Origins:
    """The configured origins, by the host names and URLs that lead to them."""

    def __init__(self, origins: Sequence[Origin]) -> None:
        self._told: list[Endpoint] = []
        self._told_urls: list[str] = []
        self.replace(origins)
        self._at_start = self._dialled

    def __iter__(self) -> Iterator[Origin]:
        return iter(self._origins)

    def set_intercepted(self, by_url: Mapping[str, Sequence[Endpoint]]) -> None:
        """Take the controller's word for what its switches send here."""
        self._told = [dialled for each in by_url.values() for dialled in each]
        self._told_urls = list(by_url)

    def unknown(self) -> list[str]:
        """The origins that the controller has and this edge lacks."""
        known = {origin.url for origin in self._origins}
        return [url for url in self._told_urls if url not in known]

    def unlisted(self) -> list[Endpoint]:
        """What the switches intercept beyond the addresses that this edge started with."""
        return [dialled for dialled in self._told if dialled not in self._at_start]

    def replace(self, origins: Sequence[Origin]) -> None:
        """Raises InputError, and changes nothing, if a file that they name is bad."""
        fill_headers, signers = {}, {}
        for index, origin in enumerate(origins):
            try:
                key = "fill_headers_file"
                if origin.fill_headers_file:
                    fill_headers[origin.url] = _read_headers(origin.fill_headers_file)
                key = "signature.key_file"
                if origin.signature:
                    signers[origin.url] = load_signer(origin.signature)
            except InputError as error:
                raise InputError(f"origins[{index}].{key}: {error}") from None
        self._origins, self._fill_headers, self._signers = tuple(origins), fill_headers, signers
        self._dialled = {(str(a), one.port) for one in origins for a in one.dialled_addresses}
        # An origin's own name wins over an address that several share.
        names = [(origin.authority, origin) for origin in origins]
        names += [(f"{a}:{origin.port}", origin) for origin in origins for a in origin.addresses]
        self._by_host: tuple[dict[str, Origin], ...] = ({}, {})
        for name, origin in names:
            self._by_host[origin.secure].setdefault(_plain_host(name, origin.secure), origin)
        # An audience asks for the same few URLs, and working one out is a quarter of a hit's time.
        self.for_request = lru_cache(maxsize=256)(self._for_request)

    def named(self, host: str, secure: bool = False) -> Origin | None:
        """The origin that a `Host` header names, among those of the connection's scheme."""
        by_host = self._by_host[secure]
        return by_host.get(host) or by_host.get(_plain_host(host, secure))

    def _for_request(self, host: str, target: str, secure: bool = False) -> Resource:
        """What a request names. An unknown host means the first origin of the connection's
        scheme, as for a reverse proxy. Raises HttpError if there is none."""
        origin = self.named(host, secure) or next(iter(self._by_host[secure].values()), None)
        if origin is None:
            raise HttpError(421, f"no origin is served over {'HTTPS' if secure else 'plain HTTP'}")
        return resource_at(origin, escape_url(target, "latin-1"))

    def for_url(self, url: str) -> Resource | None:
        """What an absolute URL names, if that is at a configured origin or within its upstream."""
        if not (parts := _ABSOLUTE.fullmatch(url)):
            return None
        secure = len(parts[1]) == 5
        if origin := self.named(parts[2], secure):
            return resource_at(origin, "/" + parts[3])
        url = f"{parts[1].lower()}://{_plain_host(parts[2], secure)}/{parts[3]}"
        for origin in self._origins:
            if origin.upstream and url.startswith(origin.upstream + "/"):
                return resource_at(origin, url.removeprefix(origin.upstream))
        return None

    def intercepts(self, dialled: Endpoint | None) -> bool:
        """Whether that is an address and port at which players dial an origin."""
        return dialled in self._dialled or dialled in self._told

    def admit(self, resource: Resource, headers: dict[str, str], address: str) -> None:
        """Raise HttpError unless the viewer's signature is good, or the origin asks for none."""
        if not (signer := self._signers.get(resource.origin.url)):
            return
        carried = {name: pair.partition("=")[2] for name, pair in _cookies(headers)}
        carried |= {_name(pair): pair.partition("=")[2] for pair in resource.ignored_query[::-1]}
        if token := resource.path_token:
            carried |= {name: value for name, value in token.groupdict().items() if value}
        fault = signer.fault(_claim(resource, address), carried, time.time())
        if fault := fault or (WRONG if climbs(resource.target) else None):
            # Without this header, a page sees a network error and not the status.
            raise HttpError(403, f"the signature is {fault}", b"Access-Control-Allow-Origin: *\r\n")

    def own_request(self, resource: Resource) -> tuple[Resource, dict[str, str]]:
        """How the edge asks for something with no viewer behind it, and with which headers."""
        url = resource.origin.url
        if signer := self._signers.get(url):
            signature = signer.sign(_claim(resource, ""), int(time.time()) + _OWN_SIGNATURE_S)
            resource = _signed(resource, signature)
        return resource, _OWN_HEADERS | self._fill_headers.get(url, {})


def forwarded_headers(origin: Origin, headers: dict[str, str]) -> dict[str, str]:
    """A viewer's headers, less the cookies that this origin is not to get."""
    if origin.forward_cookies is None or "cookie" not in headers:
        return headers
    kept = "; ".join(pair for name, pair in _cookies(headers) if name in origin.forward_cookies)
    others = {name: value for name, value in headers.items() if name != "cookie"}
    return others | {"cookie": kept} if kept else others


def resource_at(origin: Origin, target: str) -> Resource:
    if "?" not in target and not origin.ignore_path:
        return Resource(origin, target, origin.url + target)
    path, mark, query = target.partition("?")
    if token := _path_token(origin, path):
        path = _without(token)
    names = _token_names(origin)
    if names or CMCD in query:
        query = "&".join(p for p in query.split("&") if (n := _name(p)) != CMCD and n not in names)
        mark = "?" if query else ""
    return Resource(origin, target, origin.url + path + mark + query)


def with_query(url: str, pairs: Sequence[str]) -> str:
    """`url` with those of these `name=value` pairs whose names it lacks."""
    path, _, query = url.partition("?")
    own = [pair for pair in query.split("&") if pair]
    names = set(map(_name, own))
    return f"{path}?{'&'.join(own + [pair for pair in pairs if _name(pair) not in names])}"


def _path_token(origin: Origin, path: str) -> re.Match[str] | None:
    """None too if what is left would match again, since a key must be its own key."""
    token = re.search(origin.ignore_path, path) if origin.ignore_path else None
    return token if token and not token.re.search(_without(token)) else None


def _without(token: re.Match[str]) -> str:
    return "/" + (token.string[: token.start()] + token.string[token.end() :]).removeprefix("/")


def _claim(resource: Resource, address: str) -> Claim:
    return Claim(urlsplit(resource.origin.url).hostname or "", resource.path, address)


def _signed(resource: Resource, signature: dict[str, str]) -> Resource:
    """The signature goes where the path's token has a place for it, and else in the query."""
    path, _, query = resource.target.partition("?")
    token = resource.path_token
    placed = [name for name in signature if token and token.groupdict().get(name)]
    if token:
        for name in sorted(placed, key=token.start, reverse=True):
            path = path[: token.start(name)] + signature[name] + path[token.end(name) :]
    pairs = [pair for pair in query.split("&") if pair and _name(pair) not in signature]
    pairs += [f"{name}={value}" for name, value in signature.items() if name not in placed]
    return resource._replace(target=f"{path}?{'&'.join(pairs)}" if pairs else path)


def _cookies(headers: dict[str, str]) -> list[tuple[str, str]]:
    """Each cookie's name, and its `name=value`."""
    pairs = filter(None, map(str.strip, headers.get("cookie", "").split(";")))
    return [(pair.partition("=")[0], pair) for pair in pairs]


def _token_names(origin: Origin) -> tuple[str, ...]:
    return origin.ignore_query + (origin.signature.parameters if origin.signature else ())


def _name(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0])


def _plain_host(host: str, secure: bool) -> str:
    return host.lower().removesuffix(":443" if secure else ":80").removesuffix(".")


def _read_headers(path: Path) -> dict[str, str]:
    """Errors name a line and never quote it, since it may hold a secret."""
    headers = {}
    for number, written in enumerate(read_text(path).splitlines(), 1):
        if not (line := written.replace("\u00a0", " ").strip()) or line.startswith("#"):
            continue
        if not (found := _HEADER_LINE.fullmatch(line)):
            raise InputError(f"{path}: line {number} is not `Name: value` in ASCII")
        if (name := found[1].lower()) in _RESERVED_HEADERS or name in headers:
            cause = "appears twice" if name in headers else "is set by the edge"
            raise InputError(f"{path}: line {number}: {found[1]} {cause}")
        headers[name] = found[2]
    if not headers:
        raise InputError(f"{path}: it holds no header")
    return headers
