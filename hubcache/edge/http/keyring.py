"""All of an edge's TLS settings, kept in step with their files."""

import logging
import math
import re
import ssl
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from hubcache._certificates import Credentials, date, for_server, trust
from hubcache._errors import InputError
from hubcache.edge.http.certificates import for_edges
from hubcache.edge.http.streams import Endpoint
from hubcache.topologies import Cluster

EDGES = "edge.tls"
"""Names the credentials between edges, as a URL names an origin's."""

_NO_NAME = re.compile(r"[\d.]*|localhost")  # some tools send the address that they were given
_NOTICE_DAYS = 14
_DAY_S = 86_400

log = logging.getLogger(__name__)


class _Watched:
    """Credentials that are read again once their files have changed and come to rest."""

    def __init__(self, load: Callable[[], Credentials], *files: Path) -> None:
        self.warned_at = -math.inf
        self._load = load
        self._files = files
        self._read = self._seen = self._stamps()
        self.current = load()

    def refresh(self) -> bool:
        """Whether they are new. Raises InputError, once for each bad change."""
        # A certificate and its key are not replaced in the same instant.
        before, self._seen = self._seen, self._stamps()
        if self._seen != before or self._seen == self._read:
            return False
        self._read = self._seen
        self.current = self._load()
        return True

    def _stamps(self) -> list[object]:
        return [_stamp(file) for file in self._files]


class Keyring:
    """One site's certificates and authorities. Making one raises InputError if any is bad."""

    def __init__(self, cluster: Cluster, site: str) -> None:
        self.upstreams: dict[str, ssl.SSLContext] = {}
        """By URL, for each origin that names its own authorities."""
        self._watched: dict[str, _Watched] = {}
        self._urls: dict[str, dict[int, str]] = {}
        for index, origin in enumerate(cluster.origins):
            where = f"origins[{index}]"
            if origin.ca_file:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
                self.upstreams[origin.url] = trust(context, f"{where}.ca_file", origin.ca_file)
            if origin.cert_file and origin.key_file:
                host = (urlsplit(origin.url).hostname or "").removesuffix(".")
                files = origin.cert_file, origin.key_file
                self._watched[origin.url] = _Watched(
                    partial(for_server, where, host, *files), *files
                )
                self._urls.setdefault(host, {})[origin.port] = origin.url
        settings = cluster.site(site).edge
        where = f"sites[{cluster.sites.index(cluster.site(site))}].edge.tls"
        if tls := settings.tls:
            load = partial(for_edges, where, tls)
            self._watched[EDGES] = _Watched(load, tls.cert_file, tls.key_file, tls.ca_file)
        elif settings.address and self._urls:
            raise InputError(
                f"{where}: edges need credentials to pass an https:// origin's content to each "
                "other; `hubcache edge-credentials` makes them"
            )

    @property
    def edges(self) -> Credentials | None:
        return self._watched[EDGES].current if EDGES in self._watched else None

    def for_player(self, name: str | None, dialled: Endpoint | None) -> ssl.SSLContext | None:
        """The context of the origin that a player names, having dialled this edge or else
        `dialled`. A player that was given an address sends no name."""
        host = (name or "").lower().removesuffix(".")
        if dialled:
            url = self._urls.get(host or dialled[0], {}).get(dialled[1])
        else:
            if host not in self._urls and _NO_NAME.fullmatch(host):
                host = next(iter(self._urls), "")
            url = next(iter(self._urls.get(host, {}).values()), None)
        return self._watched[url].current.server if url else None

    @property
    def expires_at(self) -> float:
        return min((each.current.expires_at for each in self._watched.values()), default=math.inf)

    def refresh(self) -> Iterator[bool]:
        """Read the files that have changed, and give whether each change was taken. Once a day,
        name those that will soon expire."""
        for name, watched in self._watched.items():
            try:
                if watched.refresh():
                    log.info("read the new certificate of %s", name)
                    yield True
            except InputError as error:
                log.error("kept the old certificate: %s", error)
                yield False
            expires_at, now = watched.current.expires_at, time.time()
            if expires_at - now < _NOTICE_DAYS * _DAY_S and now - watched.warned_at > _DAY_S:
                watched.warned_at = now
                log.warning("the certificate of %s is valid only until %s", name, date(expires_at))


def _stamp(file: Path) -> object:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
