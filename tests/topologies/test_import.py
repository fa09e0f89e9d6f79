import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hubcache import InputError
from hubcache.topologies import load_cluster, save_cluster
from hubcache.topologies._importing._convert import Choices, convert
from hubcache.topologies._importing._demand import Demand
from hubcache.topologies._importing._formats import read_network
from hubcache.topologies._paths import configured_weights
from hubcache.topologies._wiring import wire
from tests.spellings import hundredths, names, spellings

LINKS = [("Köln", "Bonn", 2.5, 40), ("Köln", "Essen", 4, 1000)]
SAME_NETWORK = {
    "net.json": """{"type": "NetworkGraph", "nodes": [{"id": "Köln", "local_addresses": ["k"]},
        {"id": "Bonn"}], "links": [
        {"source": "Köln", "target": "Bonn", "properties": {"delay_ms": 2.5, "rate_mbps": 40}},
        {"source": "k", "target": "Essen", "properties": {"latency": "4ms", "bw": "1 Gbit/s"}}]}""",
    "node-link.json": """{"nodes": [{"id": 0, "name": "Köln"}, {"id": 1, "name": "Bonn"},
        {"id": 2, "name": "Essen"}], "edges": [{"source": 0, "target": 1, "delay": 2.5, "rate": 40},
        {"source": 0, "target": 2, "rtt_ms": 8, "capacity_gbps": 1}]}""",
    "net.graphml": """<?xml version="1.0" encoding="UTF-8"?>
        <graphml xmlns="http://graphml.graphdrawing.org/xmlns">
        <key id="l" for="node" attr.name="label"/>
        <key id="d" for="edge" attr.name="delay_ms"><default>4</default></key>
        <key id="s" for="edge" attr.name="LinkSpeedRaw"/><graph edgedefault="undirected">
        <node id="0"><data key="l">Köln</data></node><node id="1"><data key="l">Bonn</data></node>
        <node id="2"><data key="l">Essen</data></node>
        <edge id="e" source="0" target="1"><data key="d">2.5</data><data key="s">4e7</data></edge>
        <edge id="e" source="0" target="2"><data key="s">1000000000.0</data></edge>
        </graph></graphml>""",
    "net.gml": """graph [ node [ id 0 label "Köln" ] node [ id 1 label "Bonn" ]
        node [ id 2 label "Essen" ] edge [ source 0 target 1 delay 2.5 bandwidth 40 ]
        edge [ source 0 target 1 delay 9 bandwidth 1 ]
        edge [ source 0 target 2 delay 4 bandwidth 1000 ] ]""",
    "units.csv": "Src;Dst;Latency (µs);Capacity (Gbit/s)\nKöln;Bonn;2500;0,04\nKöln;Essen;4000;1",
    "bare.txt": "# three towns\nKöln Bonn 2.5 40\nKöln Essen 4 1000\n",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("networks")


def survey(folder, text, name="links.csv", **how):
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return read_network(str(folder / name), **how)


def netjson(links, nodes=(), **keys):
    return json.dumps(
        {
            "type": "NetworkGraph",
            "nodes": [{"id": name, "properties": data} for name, data in dict(nodes).items()],
            "links": [{"source": a, "target": b, **data} for a, b, data in links],
            **keys,
        }
    )


def links_of(cluster):
    return [(link.source, link.target, link.delay_ms, link.rate_mbps) for link in cluster.links]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAME_NETWORK)
def test_every_format_gives_the_same_cluster_whatever_its_suffix(folder, name, encoding):
    data = SAME_NETWORK[name].replace("\n", "\r\n").encode(encoding)
    for file in (name, "no-suffix"):
        cluster = convert(survey(folder, data, file)).cluster
        assert (cluster.hub, links_of(cluster)) == ("Köln", LINKS)


def test_graphml_is_read_in_the_encoding_that_it_declares(folder):
    data = SAME_NETWORK["net.graphml"].replace("UTF-8", "ISO-8859-1").encode("latin-1")
    assert links_of(convert(survey(folder, data, "net.graphml")).cluster) == LINKS


@settings(max_examples=60)
@given(st.lists(st.tuples(names, names, hundredths, hundredths), min_size=1, max_size=6), spellings)
def test_every_spelling_of_a_link_list_reads_the_same(folder, rows, spelling):
    path = spelling.save(folder / "links.csv", ("from", "to", "delay_ms", "rate_mbps"), rows)
    edges = read_network(str(path)).edges
    assert [(e.source, e.target, e.delay_ms, e.rate_mbps) for e in edges] == rows


def test_columns_are_mapped_and_keep_the_unit_in_their_header(folder):
    text = "Von,Nach,Laufzeit (s),Tempo,Notiz\nKöln,Bonn,0.0025,40,x\nKöln,Essen,0.004,1000,\n"
    columns = {"from": "von", "to": "2", "delay_ms": "Laufzeit (s)", "rate_mbps": "Tempo"}
    imported = convert(survey(folder, text, columns=columns))
    assert links_of(imported.cluster) == LINKS
    assert "Columns not used: Notiz." in imported.assumed


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "from,to,delay_ms\n", "no links"),
        ("a.csv", "von,nach,ms\na,b,1\n", "from: cannot tell.*'von'"),
        ("a.csv", "from,to,delay_ms\na,b,1\n\nb,c,soon\n", "line 4: delay_ms: 'soon' is not a n"),
        ("a.csv", "from,to,delay_ms\na,b,-1\n", "line 2: delay_ms: '-1' is negative"),
        ("a.csv", "from,to,delay_ms\na,b,1,5\n", "line 2: 4 cells.*decimal comma"),
        ("a.csv", "from,to,delay_ms\na,,1\n", "line 2: to: the site is missing"),
        ("a.csv", "from;to;rate_mbps\na;b;1.000\n", "line 2: rate_mbps: .*'1.000'.*--decimal"),
        ("a.csv", "from,to,rate\na,b,5 MB/s\n", "could mean bytes"),
        ("a.csv", "from,to,rate\na,b,5 knots\n", "unit in '5 knots' is unknown"),
        ("a.json", '{"type": "DeviceConfiguration"}', "this is a NetJSON DeviceConfiguration"),
        ("a.json", '{"type": "NetworkGraph", "nodes": []}', "links: this key is required"),
        (
            "a.json",
            '{"nodes": [{"id": 1}, {"id": 1}], "links": []}',
            r"nodes\[1\]: id: '1' appears",
        ),
        ("a.json", '{"nodes": [], "links": [{"source": 1}]}', r"links\[0\]: target: this key"),
        ("a.json", netjson([], {"a": {"lat": 95.5, "lon": 1}}), r"lat: 95\.5 is not between"),
        ("a.graphml", "<graphml><graph>", "not well-formed XML.*line 1"),
        ("a.graphml", '<!DOCTYPE g [<!ENTITY e "x">]><graphml/>', "entities"),
        ("a.gml", "graph [\nnode [ id 0 ]\nedge [ source 0 target 1 ] ]", "undefined target 1"),
        ("a.yaml", "\nMy cluster\nhub: a\n", "line 2: 'My cluster' is not .* put # before a title"),
        ("a.txt", "hub: a\nsites: [{name: b}]\n", "hub: unknown site 'a'"),
    ],
)
def test_messages_name_the_file_the_place_and_the_cause(folder, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        survey(folder, text, name)


@settings(max_examples=120)
@given(st.sampled_from(sorted(SAME_NETWORK)), st.data())
def test_a_damaged_file_imports_or_gives_a_message(folder, name, data):
    text = SAME_NETWORK[name]
    start = data.draw(st.integers(0, len(text)))
    end = start + data.draw(st.integers(0, 12))
    junk = data.draw(st.sampled_from(["", "[", "]", '"', "{}", "[]", "-", "null", "\n", " id 1 "]))
    try:
        network = survey(folder, text[:start] + junk + text[end:], name)
        wire(convert(network).cluster)
    except InputError as error:
        assert name in str(error)


edge_rows = st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(1, 5), st.booleans())


@given(st.lists(edge_rows, min_size=1, max_size=25), st.none() | st.integers(1, 10))
def test_any_graph_becomes_a_runnable_cluster_and_all_of_it_is_accounted_for(folder, rows, count):
    text = "from,to,delay_ms,directed\n" + "".join("s{},s{},{},{}\n".format(*row) for row in rows)
    network = survey(folder, text)
    imported = convert(network, Choices(sites=count))
    cluster = imported.cluster
    wire(cluster)
    assert len(cluster.links) + sum(imported.dropped_links.values()) == len(rows)
    assert len(cluster.sites) + len(imported.dropped_sites) == len(network.nodes)
    assert len(cluster.sites) == min(count or 10, network.component_sizes()[0])
    assert bool(imported.left_out) == (len(cluster.links) < len(rows))


def test_a_cut_keeps_the_nearest_sites_and_the_links_among_them(folder):
    text = "from,to,delay_ms\nh,far,9\nh,a,1\na,b,1\nb,c,1\nc,h,8\nx,y,1\n"
    imported = convert(survey(folder, text), Choices(hub="H", sites=4))
    assert [site.name for site in imported.cluster.sites] == ["h", "a", "b", "c"]
    assert (len(imported.cluster.links), imported.dropped_sites) == (4, ("far", "x", "y"))
    assert "2 sites with no path to the hub (x, y)" in imported.left_out[0]
    assert imported.left_out[1] == "1 site beyond the 4 nearest to the hub."


def test_names_that_look_alike_are_pointed_out(folder):
    (note,) = survey(folder, "from,to\nhub,a\nHub.,b\n").notes
    assert note.startswith("'hub' and 'Hub.' look alike")


def test_the_hub_picks_the_component(folder):
    network = survey(folder, "from,to\na,b\nb,c\nxx,yy\n")
    assert convert(network).cluster.hub == "b"
    assert [site.name for site in convert(network, Choices(hub="yy")).cluster.sites] == ["yy", "xx"]
    with pytest.raises(InputError, match=r"--hub: .* did you mean 'xx'"):
        convert(network, Choices(hub="xxx"))


def test_of_parallel_links_the_fastest_stays(folder):
    text = "from,to,delay_ms,rate_mbps\na,b,1,10\nb,a,5,100\na,b,9,100\n"
    imported = convert(survey(folder, text))
    assert [link[2:] for link in links_of(imported.cluster)] == [(5, 100)]
    assert imported.dropped_links["parallel"] == 2


def test_directions_stay_unless_they_leave_no_way_back(folder):
    text = "from,to,delay_ms,directed\na,b,1,yes\nb,a,2,yes\nb,c,3,yes\n"
    imported = convert(survey(folder, text))
    weights = {("a", "b"): 1, ("b", "a"): 2, ("b", "c"): 3, ("c", "b"): 3}
    assert configured_weights(imported.cluster) == weights
    assert any("1 one-way link" in note for note in imported.assumed)


def test_missing_delays_and_rates_come_from_length_quality_and_type(folder):
    places = {"h": (0, 50), "north": (0, 51.8), "wrong": (90, 10)}
    nodes = {name: {"location": {"lng": x, "lat": y}} for name, (x, y) in places.items()}
    links = [
        ("h", "north", {"type": "fiber"}),
        ("h", "wrong", {"type": "wifi", "source_tq": 0.5, "target_tq": 255}),
        ("h", "lossy", {"cost": 4.0}),
        ("h", "tunnel", {"type": "VPN"}),
    ]
    network = survey(folder, netjson(links, nodes, metric="ETX"), "net.json")
    imported = convert(network, Choices(skip_types=("vpn",)))
    assert [link[2:] for link in links_of(imported.cluster)] == [(2.001, 1000), (1, 50), (1, 25)]
    hub, north = (imported.cluster.site(name).position for name in ("h", "north"))
    assert (north.x_m - hub.x_m, north.y_m - hub.y_m) == pytest.approx((0, 200_151), abs=1)
    topics = {note.partition(":")[0] for note in imported.assumed}
    assert topics >= {"Hub", "Delays", "Rates", "Caches", "Backhaul", "Positions"}


def test_a_file_may_give_the_hub_caches_tiers_and_zones(folder):
    nodes = {"a": {"hub": True}, "b": {"cache": "2 GB", "tier": "Macro", "zone": 7}, "c": {}}
    text = netjson([("a", "b", {}), ("b", "c", {})], nodes)
    cluster = convert(survey(folder, text, "net.json"), Choices(cache=5e8)).cluster
    assert [site.cache for site in cluster.sites] == [None, 2e9, 5e8]
    assert (cluster.hub, cluster.sites[1].tier, cluster.sites[1].zone) == ("a", "macro", "7")


@pytest.mark.parametrize(("cache", "size"), [(1e9, 2e8), (4, 1)])
def test_demand_is_seeded_zipf_in_the_unit_of_the_caches(folder, cache, size):
    network = survey(folder, SAME_NETWORK["units.csv"])

    def cluster(seed):
        return convert(network, Choices(cache=cache, demand=Demand(10, 5000, 1, seed))).cluster

    assert cluster(1) == cluster(1) != cluster(2)
    assert {video.size for video in cluster(1).videos} == {size}
    requests = cluster(1).requests
    wanted = [sum(r.count for r in requests if r.video == name) for name in ("v0", "v3")]
    assert wanted[0] / wanted[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(
    ("name", "sites", "links", "unit"),
    [
        ("topozoo/Abilene", 11, 14, "degrees"),
        ("topohub:polska", 12, 18, "degrees"),
        ("topohub:sndlib/atlanta", 15, 22, "unknown"),
    ],
)
def test_topohub_names(name, sites, links, unit):
    network = read_network(name)
    cluster = convert(network).cluster
    assert (len(cluster.sites), len(cluster.links)) == (sites, links)
    assert {node.place.unit for node in network.nodes} == {unit}
    assert all((link.delay_ms > 1) == (unit == "degrees") for link in cluster.links)


def test_a_topohub_name_in_two_groups_is_not_guessed():
    with pytest.raises(InputError, match="sndlib/abilene or topozoo/Abilene"):
        read_network("topohub:abilene")


def test_the_commands_check_import_and_solve(cli, tmp_path):
    links, output = tmp_path / "links.csv", tmp_path / "cluster.yaml"
    links.write_text("from,to\nno,010\nno,c\nc,no\nx,y\n")
    checked = cli.json("topology", "check", links)
    assert (checked["sites"], checked["links"], checked["components"]) == (5, 4, [3, 2])
    assert (checked["import"]["sites"], checked["import"]["dropped_sites"]) == (3, ["x", "y"])
    printed = cli("topology", "import", links, "--videos", 4)
    assert "Imported 3 of 5 sites and 2 of 4 links" in printed.stderr
    cli.json("topology", "import", links, "--videos", 4, "-o", output)
    assert output.read_text() == printed.stdout
    assert [site.name for site in load_cluster(output).sites] == ["no", "010", "c"]
    assert "--force" in cli.error("topology", "import", links, "-o", output)
    assert cli.json("solve", output, "--strategy", "nearest")["placement"]


@pytest.mark.parametrize(
    ("name", "held", "kept"),
    [
        ("freifunk-leipzig.json", (210, 413), (210, 413)),
        ("microwave-75cml.json", (96, 75), (18, 17)),
        ("ninux-roma.netjson.json", (147, 191), (141, 185)),
        ("nycmesh.json", (869, 1205), (857, 1191)),
    ],
)
def test_real_networks_import_and_solve(shared_data, cli, tmp_path, name, held, kept):
    network = read_network(str(shared_data / "topologies" / name))
    assert (len(network.nodes), len(network.edges)) == held
    cluster = convert(network, Choices(demand=Demand(10))).cluster
    assert (len(cluster.sites), len(cluster.links)) == kept
    save_cluster(cluster, tmp_path / "cluster.json")
    solved = cli.json("solve", tmp_path / "cluster.json", "--strategy", "crcbp")
    assert solved["status"] == "optimal"
    assert all(solved["placement"].values())
