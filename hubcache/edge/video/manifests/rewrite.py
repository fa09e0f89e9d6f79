"""Makes a manifest's links lead to the edge, and be the same for every viewer."""

import re
from urllib.parse import urlsplit

from hubcache.edge.http.origins import Resource
from hubcache.topologies._settings import Origin

# Where a URL that a player will fetch can start. Other text, such as a DRM system's, is left alone.
_HLS_LINK = rb'(?:^[ \t]*|(?<=\r)|URI="|^#EXT-X-DEFINE:[^\r\n]{0,200}VALUE=")'
_DASH_LINK = (
    rb"(?:<(?:\w{1,30}:)?(?:BaseURL|Location|PatchLocation)(?:\s[^<>]{0,1000})?>\s*"
    rb"""|\s(?:media|initialization|index|sourceURL|xlink:href)\s*=\s*["'])"""
)
_PATH_OR_END = rb"""(?:/|(?=["'<\s]))"""


def localized(body: bytes, origin: Origin) -> bytes:
    """`body` with no link that would take a player past the cache, and otherwise unchanged."""
    if not origin.upstream or origin.upstream == origin.url:
        return body
    upstream = urlsplit(origin.upstream)
    default_port = (
        "" if upstream.port else "(?::443)?" if upstream.scheme == "https" else "(?::80)?"
    )
    host = f"(?i:(?:{upstream.scheme}:)?//{re.escape(upstream.netloc)}{default_port})"
    # Under an upstream with a path, a link that starts at the root has that path too.
    link = (f"(?:{host})?{re.escape(upstream.path)}" if upstream.path else host).encode()
    hls = b"#EXTM3U" in body[:1024]
    # A playlist's links start at the root, which holds whatever name the player knows the edge by.
    # An MPD's cannot, since they may be resolved against a BaseURL at another host.
    base = b"" if hls else origin.url.encode()

    def relink(found: re.Match[bytes]) -> bytes:
        return found[1] + base + found[2]

    start = _HLS_LINK if hls else _DASH_LINK
    return re.sub(b"(%b)%b(%b)" % (start, link, _PATH_OR_END), relink, body, flags=re.MULTILINE)


def without_tokens(manifest: Resource, url: str) -> str:
    """A link without the tokens of the viewer who happened to fetch its manifest. They would
    expire, so a fill borrows those of whoever is watching."""
    path, _, query = url.partition("?")
    if token := manifest.path_token:
        before = manifest.origin.url + token.string[: token.start()]
        if path.startswith(before + token[0]):
            rest = path.removeprefix(before + token[0])
            # A pattern that takes the path's first slash leaves nothing to put a token back into.
            path = before + rest if (before + rest).startswith(manifest.origin.url + "/") else path
    tokens = set(manifest._replace(target="?" + query).ignored_query)
    if tokens.issubset(manifest.ignored_query):  # a link that is signed by itself stays so
        query = "&".join(pair for pair in query.split("&") if pair not in tokens)
    return f"{path}?{query}" if query else path
