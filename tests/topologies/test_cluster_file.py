import gzip
import json
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from hubcache import InputError
from hubcache._units import parse_size
from hubcache.topologies import Cluster, load_cluster, save_cluster
from hubcache.topologies._paths import configured_weights, distances_ms
from hubcache.topologies._wiring import wire

GOOD = """\
hub: r0
backhaul: {delay_ms: 30, rate_mbps: 50}
sites:
  - {name: r0}
  - {name: Gävle, cache: 20 GB}
  - {name: r2, cache: 5}
links:
  - {from: r0, to: Gävle, delay_ms: 3.5, rate_mbps: 20}
  - {from: Gävle, to: r2, delay_ms: 4}
videos:
  - {name: v0, size: 3}
requests:
  - {site: r2, video: v0, count: 2}
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(content):
        path = tmp_path / "cluster.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_cluster(path)

    return write_and_load


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cache: 5", "cahce: 5", "sites[2]: unknown key 'cahce'; did you mean 'cache'?"),
        ("to: r2", "to: r3", "links[1].to: unknown site 'r3'"),
        ("name: r2", "name: r0", "sites[2].name: duplicate name 'r0', already used by sites[0]"),
        ("delay_ms: 4", "delay_ms: -4", "links[1].delay_ms: should be greater than or equal to 0"),
        ("from: Gävle, to: r2", "from: r2, to: r0, directed: true", "'r2' is cut off from the hub"),
    ],
)
def test_a_bad_file_gets_one_message_and_status_2(tmp_path, cli, old, new, message):
    path = tmp_path / "cluster.yaml"
    path.write_text(GOOD.replace(old, new), encoding="utf-8")
    [line] = cli.error("topology", "check", path).splitlines()
    assert line.startswith(f"hubcache: {path}: ")
    assert message in line


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hub: r0", "hub: r0\nhub: r2", "line 2: the key 'hub' appears twice"),
        ("hub: r0", "hub: r0\nversion: 2", "reads format versions 1 to 1, not 2"),
        ("hub: r0\n", "", "hub: this key is required"),
        ("3.5", "3,5", "delay_ms: the comma in '3,5' could mark decimals or thousands"),
        ("3.5", '"3,5"', "the comma in '3,5'"),
        ("3.5", "nan", "finite number"),
        ("20 GB", "20 Gb", "could be bits or bytes"),
        ("20 GB", "big", "'big' is not a size"),
        ("size: 3", "size: 0", "videos[0].size"),
        ("to: r2", "to: r0", "links[0] already runs from"),
        ("to: r2", "to: Gävle", "joins 'Gävle' to itself"),
        ("video: v0", "video: v1", "requests[0].video: unknown video 'v1'"),
        ("  - {name: r0}", "\t- {name: r0}", "line 4: YAML does not allow a tab"),
        ("  - {name: r0}", "  - r0", "sites[0]: expected keys with values"),
        ("videos:", "origins: [{url: 'https://a'}]\nvideos:", "HTTPS cannot be cached"),
        ("videos:", "addressing: {user_prefix: 10.0.0.0/8}\nvideos:", "overlaps"),
        (GOOD, "# nothing", "the file is empty"),
    ],
)
def test_other_mistakes_name_their_cause(load, old, new, message):
    with pytest.raises(InputError) as error:
        load(GOOD.replace(old, new))
    assert message in str(error.value)


@pytest.mark.parametrize(
    "saved",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.replace("\n", "\r\n\r\n"),
        GOOD.replace("name:", "Name:").replace("links:", "LINKS:"),
        gzip.compress(GOOD.encode(), mtime=0),
        json.dumps(yaml.safe_load(GOOD), indent="\t"),
        json.dumps(yaml.safe_load(GOOD), indent="\t").replace("}\n\t]", "},\n\t]"),
    ],
    ids=["bom", "utf-16", "no mark", "crlf", "case", "gzip", "json", "trailing commas"],
)
def test_files_as_people_save_them_read_the_same(load, saved):
    assert load(saved) == load(GOOD)


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match=r"near .*vle.* is not UTF-8"):
        load(GOOD.encode("cp1252"))


def test_a_weight_adds_the_time_to_send_a_segment_and_runs_the_way_of_the_link(load):
    cluster = load(GOOD.replace("delay_ms: 4", "delay_ms: 4, directed: true"))
    distance = distances_ms(["r0", "Gävle", "r2"], configured_weights(cluster))
    assert distance[0].tolist() == [0, 203.5, 207.5]
    assert distance[2, 0] == float("inf")
    with pytest.raises(InputError, match="from 'r2' back to the hub"):
        wire(cluster)


@pytest.mark.parametrize(
    ("text", "size"), [("20 GB", 20e9), ("1.5MiB", 1.5 * 2**20), ("500k", 5e5), ("1e3", 1000)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


def test_wiring_keeps_what_is_given_and_fills_the_rest_without_clashes(load):
    given_wiring = GOOD.replace("cache: 5", "dpid: 0x1, edge: {port: 2, address: 10.0.0.10}")
    wiring = wire(load(given_wiring.replace("delay_ms: 4", "delay_ms: 4, from_port: 1")))
    assert (wiring["r2"].dpid, wiring["r2"].link_ports) == (1, {"Gävle": 1})
    assert (wiring["Gävle"].edge.port, wiring["Gävle"].link_ports) == (2, {"r0": 3, "r2": 1})
    assert len({site.dpid for site in wiring.values()}) == 3
    assert len({site.edge.address for site in wiring.values()}) == 3
    with pytest.raises(InputError, match=r"links\[1\].to_port: 2 is the same port of 'r2' as"):
        wire(load(given_wiring.replace("delay_ms: 4", "delay_ms: 4, to_port: 2")))


NAMES = st.sampled_from(["no", "010", "1.10", "1e3", "null", "~", "a: b", "12:30", "Łódź", "#1"])


@given(
    st.lists(NAMES, min_size=1, unique=True),
    st.floats(0, 1e6),
    st.integers(1, 2**64 - 1),
    st.sampled_from(["yaml", "json"]),
)
def test_a_saved_cluster_loads_as_it_was(tmp_path_factory, names, number, dpid, suffix):
    cluster = Cluster.model_validate(
        {
            "hub": names[0],
            "sites": [{"name": name, "cache": number, "dpid": dpid} for name in names],
            "links": [{"from": names[0], "to": name, "delay_ms": number} for name in names[1:]],
        }
    )
    path = tmp_path_factory.getbasetemp() / f"saved.{suffix}"
    save_cluster(cluster, path)
    assert load_cluster(path).model_dump() == cluster.model_dump()


@given(
    st.integers(0, len(GOOD)), st.integers(0, 9), st.text(":{}[],-&*!?|\n\t \"'0a\0", max_size=6)
)
def test_a_damaged_file_loads_or_gets_a_message(tmp_path_factory, start, length, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(GOOD[:start] + damage + GOOD[start + length :], encoding="utf-8")
    try:
        assert load_cluster(path).sites
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
        assert "\n" not in str(error)


def test_the_manual_has_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "cluster-file.md").read_text(encoding="utf-8")
    schema = Cluster.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert [key for key in keys if f"`{key}`" not in manual] == []


def star(*links):
    sites = [{"name": name} for name in "habc"]
    ends = [("h", "a"), ("b", "h"), ("b", "c")]
    plain = [{"from": a, "to": b, "delay_ms": 1, "rate_mbps": 10} for a, b in ends]
    links = [link | changes for link, changes in zip(plain, links, strict=True)]
    return Cluster.model_validate({"hub": "h", "sites": sites, "links": links})


def test_a_radio_shares_what_it_sends_apart_from_what_it_receives_unless_half_duplex():
    sector = {"radio": "sector"}
    assert star(sector, sector, {"half_duplex": True}).shared_airtime() == {
        "sector from h": [("h", "a"), ("h", "b")],
        "sector to h": [("a", "h"), ("b", "h")],
        "b-c": [("b", "c"), ("c", "b")],
    }
    assert star(sector | {"half_duplex": True}, sector, {}).shared_airtime() == {
        "sector": [("h", "a"), ("a", "h"), ("b", "h"), ("h", "b")]
    }


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        (({"radio": "x"}, {}, {"radio": "x"}), "no site in common"),
        (({"half_duplex": True, "rate_mbps": None}, {}, {}), "needs a `rate_mbps`"),
    ],
)
def test_airtime_that_cannot_be_shared_is_refused(links, cause):
    with pytest.raises(ValueError, match=cause):
        star(*links)
