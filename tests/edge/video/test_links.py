"""Where a manifest's links lead: variables, gaps, the upstream's own URLs, and tokens."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hubcache.edge.http.origins import Origins
from hubcache.edge.storage.disk import Directory
from hubcache.edge.storage.store import Store
from hubcache.edge.video.catalogue import Catalogue
from hubcache.edge.video.manifests import parse_manifest
from hubcache.edge.video.manifests.model import ManifestError
from hubcache.edge.video.manifests.rewrite import localized
from hubcache.edge.video.manifests.summary import summarize
from hubcache.telemetry._edge_metrics import EdgeMetrics
from hubcache.topologies._settings import Origin
from tests.edge.rig import ORIGIN, mpd
from tests.edge.video.test_manifests import BASE, URL, names


def hls(*lines):
    """Every line that is no tag becomes a segment."""
    body = [line if line.startswith("#") else f"#EXTINF:2,\n{line}" for line in lines]
    return "\n".join(["#EXTM3U", *body, "#EXT-X-ENDLIST"]).encode()


def define(attributes):
    return f"#EXT-X-DEFINE:{attributes}"


@pytest.fixture
def catalogue_for(tmp_path):
    directory = Directory(tmp_path / "cache")
    store = Store(directory, 0, 0, EdgeMetrics())
    yield lambda origins: Catalogue(origins, store, 4, 500, EdgeMetrics())
    directory.close()


@pytest.fixture
def catalogue(catalogue_for):
    return catalogue_for(Origins([Origin(url=ORIGIN)]))


def test_variables_are_substituted_once_in_uris_and_quoted_strings():
    data = hls(
        define('NAME="dir",VALUE="h,d"'),
        define('VALUE="",NAME="none"'),
        define('QUERYPARAM="t"'),
        '#EXT-X-MAP:URI="{$dir}/i.mp4"',
        "#EXTINF:2,a {$title}\n{$dir}/{$none}1.ts?t={$t}",
    )
    (rendition,) = parse_manifest(data, f"{URL}?tt=0&t=a%2Fb").renditions
    assert names([*rendition.inits, *rendition.segments.items]) == "h,d/i.mp4 h,d/1.ts?t=a/b"
    nested = hls(define('NAME="a",VALUE="1"'), define('NAME="b",VALUE="{$a}"'), "{$b}")
    assert "1" not in parse_manifest(nested, URL).renditions[0].segments.items[0].url


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["{$a}", define('NAME="a",VALUE="1"')], "line 3: variable a is not defined"),
        ([define('NAME="a",VALUE="1"')] * 2, "line 3: variable a is defined twice"),
        ([define('NAME="a"')], "has no VALUE"),
        ([define('IMPORT="a"')], "not in a known master playlist"),
        ([define('QUERYPARAM="a"')], "not in the query"),
        ([define('NAME="a",IMPORT="a",VALUE="1"')], "must name a variable"),
        ([define(f'NAME="a{n}",VALUE=""') for n in range(65)], "limit is 64 variables"),
        ([define(f'NAME="a",VALUE="{"x" * 8000}"'), "{$a}" * 3000], "expand past the limit"),
    ],
)
def test_a_bad_variable_is_named(lines, cause):
    with pytest.raises(ManifestError, match=cause):
        parse_manifest(hls(*lines), URL)


PARTS = ["#EXT-X-DEFINE:", 'NAME="a"', 'VALUE="', 'IMPORT="a"', 'QUERYPARAM="q"', "{$a}", "{$q}"]
PARTS += ['"', ",", "\n", "#EXT-X-GAP\n", "#EXTINF:1,\n", "#EXT-X-MAP:URI=", "//["]


@given(st.lists(st.sampled_from(PARTS), max_size=20))
def test_any_use_of_variables_is_read_or_refused_and_nothing_else(parts):
    with suppress(ManifestError):
        data = ("#EXTM3U\n" + "".join(parts)).encode()
        assert parse_manifest(data, f"{URL}?q=1", {"a": "b"}).format == "hls"


async def test_a_playlist_imports_from_its_master_even_if_that_comes_later(catalogue):
    master = b'#EXTM3U\n#EXT-X-DEFINE:NAME="d",VALUE="hd"\n#EXT-X-STREAM-INF:BANDWIDTH=8\n{$d}.m3u8'
    media = (BASE + "hd.m3u8", BASE + "hd.m3u8", hls(define('IMPORT="d"'), "{$d}/1.ts"))
    await catalogue.learn(*media)
    assert not catalogue.locate(BASE + "hd/1.ts")
    await catalogue.learn(URL, URL, master)
    await catalogue.learn(*media)
    assert catalogue.unit_key(catalogue.locate(BASE + "hd/1.ts")) == f"{BASE}hd.m3u8#media/0"


async def test_a_gap_keeps_its_number_and_is_never_fetched(catalogue, tmp_path):
    data = hls("#EXT-X-GAP", "0", "1", "#EXTINF:2,\n#EXT-X-GAP\n2", "3", "4")
    await catalogue.learn(URL, URL, data)
    units = catalogue.units(catalogue.locate(BASE + "1"))
    assert [names(unit.segments) for unit in units] == ["1 3", "4"]
    (tmp_path / "gaps.m3u8").write_bytes(data)
    (shown,) = summarize(tmp_path / "gaps.m3u8", URL, with_urls=True)["renditions"]
    assert (shown["segments"], len(shown["urls"]), shown["first_url"]) == (5, 3, BASE + "1")


@pytest.mark.parametrize(
    ("upstream", "link", "path"),
    [
        ("https://cdn.example", "https://cdn.example/v/a", "/v/a"),
        ("https://cdn.example", "HTTPS://CDN.example:443/v/a", "/v/a"),
        ("https://cdn.example", "//cdn.example/v/a", "/v/a"),
        ("https://cdn.example/tenant", "https://cdn.example/tenant/v/a", "/v/a"),
        ("https://cdn.example/tenant", "/tenant/v/a", "/v/a"),
        ("https://cdn.example/tenant", "https://cdn.example/tenants/a", None),
        ("https://cdn.example", "https://cdn.example.net/a", None),
        ("https://cdn.example", "https://cdn.example:8443/a", None),
        ("https://cdn.example", "https://ads.example/?back=https://cdn.example/a", None),
    ],
)
def test_only_links_into_the_upstream_are_rewritten(upstream, link, path):
    origin = Origin(url=ORIGIN, upstream=upstream)
    playlist = '#EXTM3U\r\n#EXT-X-MAP:URI="{0}"\r\n#EXTINF:1,\r\n{0}\r\n'
    document = '<MPD><BaseURL a="b">\n {0}</BaseURL><SegmentTemplate media="{0}"/></MPD>'
    for text, base in ((playlist, ""), (document, ORIGIN)):
        expected = text.format(base + path if path else link)
        assert localized(text.format(link).encode(), origin).decode() == expected


@pytest.mark.parametrize("base", [ORIGIN, "https://video.example"])
@pytest.mark.parametrize(
    "manifest",
    [
        lambda base, token: mpd(),
        lambda base, token: mpd(extra=f"<BaseURL>{base}/t/{token}/v/</BaseURL>"),
        lambda base, token: hls(f"/t/{token}/v/seg-1.m4s?token={token}"),
        lambda base, token: hls(define('QUERYPARAM="token"'), "seg-1.m4s?token={$token}"),
    ],
)
async def test_every_viewer_has_the_same_units_and_a_fill_has_the_current_tokens(
    catalogue_for, base, manifest
):
    files = {"cert_file": "/c.pem", "key_file": "/k.pem"} if base != ORIGIN else {}
    origins = Origins([Origin(url=base, ignore_path="^/t/[^/]+", ignore_query=["token"], **files)])
    wanted = origins.for_url(f"{base}/t/carol/v/seg-1.m4s?token=carol")
    units = set()
    for token in ("alice", "bob"):
        catalogue, own = catalogue_for(origins), f"{base}/t/{token}/v/m?token={token}"
        await catalogue.learn(origins.for_url(own).key, own, manifest(base, token))
        units.add(next(catalogue.units(catalogue.locate(wanted.key))))
    (unit,) = units
    assert unit.video == f"{base}/v/m"
    assert wanted.url in [wanted.lend_tokens(segment.url) for segment in unit.segments]
