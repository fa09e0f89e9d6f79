"""A network's format is recognised first, and what its file leaves open is never guessed."""

import bz2
import gzip
import json
import lzma
import shlex

import networkx as nx
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from typer import Typer
from typer.main import get_command

from hubcache import InputError
from hubcache.cli._commands import manifest, topology_check, topology_import
from hubcache.topologies._importing._convert import Choices, convert
from hubcache.topologies._importing._formats import read_network
from hubcache.topologies._wiring import wire


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")

    def write_and_read(content, name="network", **how):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return read_network(str(folder / name), **how)

    return write_and_read


def run(module, *args):
    """A command with its flags parsed, in this process."""
    app = Typer()
    app.command()(module.command)
    get_command(app).main([*map(str, args)], standalone_mode=False)


def ends(survey):
    return [(edge.source, edge.target) for edge in survey.edges]


def test_the_sample_files_give_their_right_values(shared_data, monkeypatch, capsys):
    monkeypatch.chdir(shared_data / "inputs")
    cases = json.loads((shared_data / "inputs" / "cases.json").read_text())
    checked = 0
    for case in cases:
        words, right = shlex.split(case["run"]), case["right"]
        if words[:2] == ["topology", "import"]:
            run(topology_import, *words[2:], "--json")
            cluster = json.loads(capsys.readouterr().out)["cluster"]
            names = [site["name"] for site in cluster["sites"]]
            delays = [link["delay_ms"] for link in cluster["links"]]
            found = {"sites": [names, len(names)], "links": [len(delays)]}
            found["delay_ms"] = [delays, *(delays if len(delays) == 1 else ())]
            assert all(right[key] in found[key] for key in right), (case, found)
        elif words[:2] == ["topology", "check"]:
            with pytest.raises(InputError, match="the limit"):
                run(topology_check, *words[2:])
        elif words[0] == "manifest":
            run(manifest, *words[1:])
            assert right["first_url"] in capsys.readouterr().out.split('"')
        else:
            continue
        checked += 1
    assert checked >= 8


@pytest.mark.parametrize(
    ("header", "cell", "field", "value"),
    [
        ("Latency (microseconds)", 250, "delay_ms", 0.25),
        ("one-way delay [ns]", 250000, "delay_ms", 0.25),
        ("Delay in seconds", 0.5, "delay_ms", 500),
        ("avg_latency_usec", 250, "delay_ms", 0.25),
        ("Round-trip time (µs)", 500, "delay_ms", 0.25),
        ("Link capacity (kbit/s)", 500, "rate_mbps", 0.5),
        ("Throughput (gigabits per second)", 2, "rate_mbps", 2000),
        ("Bit rate (Mbyte/s)", 2, "rate_mbps", 16),
        ("bitrate_bps", 5000000, "rate_mbps", 5),
        ("Distance (miles)", 10, "length_km", 16.09344),
        ("length_metres", 500, "length_km", 0.5),
    ],
)
def test_a_unit_in_a_name_counts_however_the_column_is_found(read, header, cell, field, value):
    text = f"from,to,{header}\na,b,{cell}\n"
    graph = {"nodes": [], "links": [{"source": "a", "target": "b", header: cell}]}
    chosen = (read(text, columns={field: column}) for column in ("3", header))
    for survey in (read(text), read(graph), *chosen):
        assert getattr(survey.edges[0], field) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("from,to,Latency (ticks)\na,b,4000", {}, "'ticks' is unknown"),
        ("from,to,Dauer (min)\na,b,4000", {"delay_ms": "3"}, "'min' is unknown"),
        ("from,to,span_km\na,b,4000", {"delay_ms": "3"}, "cannot be in kilometres"),
        ("from,to,Rate (MB/s)\na,b,4000", {}, "could mean bytes"),
        ("from,to,Tempo (kBps)\na,b,4000", {"rate_mbps": "3"}, "could mean bytes"),
        ("from,to,bandwidth\na,b,4000000", {}, "too fast"),
    ],
)
def test_a_doubtful_unit_stops_the_import_until_it_is_named(read, text, columns, cause):
    with pytest.raises(InputError, match=f"{cause}.*--unit"):
        read(text, columns=columns)
    (edge,) = read(text, columns=columns, units={"delay": "us", "rate": "bit/s"}).edges
    assert (edge.delay_ms or edge.rate_mbps) in (4, 0.004)


@pytest.mark.parametrize("separator", ["\t", ", ", ";", " | "])
@pytest.mark.parametrize("names", [("tx_site", "rx_site"), ("tx site", "rx site"), ("from", "to")])
def test_spaces_in_a_header_do_not_pass_for_the_separator(read, names, separator):
    rows = [(*names, "Latency (us)", "rate_mbps"), ("Fen End", "Quay", "250", "40")]
    (edge,) = read("\n".join(map(separator.join, rows))).edges
    assert (edge.source, edge.delay_ms, edge.rate_mbps) == ("Fen End", 0.25, 40)


def test_a_unit_may_have_a_column_of_its_own(read):
    survey = read("from,to,delay,unit,rate,rate_unit\na,b,250,us,1,Gbps\nb,c,2,ms,5,Mbps\n")
    assert [(e.delay_ms, e.rate_mbps) for e in survey.edges] == [(0.25, 1000), (2, 5)]


@pytest.mark.parametrize(
    "header", ["tx_site,rx_site", "Site A,Site Z", "localNode,remoteNode", "u,v", "End 1,End 2"]
)
def test_a_header_of_two_ends_is_not_a_link(read, header):
    assert ends(read(f"{header}\nmast,quay\nmast,barn\n")) == [("mast", "quay"), ("mast", "barn")]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\nb,c",
        "node1,node2\nnode2,node3",
        "node1 node2 5\nnode2 x 4",
        "r1,r2\nr3,r4",
        "node1,node2\nnode3,node4",
    ],
)
def test_a_first_link_is_not_a_header(read, text):
    assert len(read(text).edges) == 2


@pytest.mark.parametrize("text", ["von,nach\nmast,quay\n", "a,b\nc,d\n"])
def test_a_first_row_that_could_be_either_is_asked_about(read, text):
    for columns in ({}, {"from": "1", "to": "2"}):
        with pytest.raises(InputError, match=r"line 1: .* a header or a link.*--header yes"):
            read(text, columns=columns)
    assert [len(read(text, header=answer).edges) for answer in (True, False)] == [1, 2]


@pytest.mark.parametrize("tail", ["", " 7", " 2.5 40"])
def test_commas_may_stand_in_names_that_spaces_separate(read, tail):
    survey = read(f"Fen+End,+West Quay,+East{tail}\nQuay,+East Barn,+East{tail}\n")
    assert ends(survey) == [("Fen+End,+West", "Quay,+East"), ("Quay,+East", "Barn,+East")]


def node_link(ids, pairs, key="id", **more):
    links = [{"source": a, "target": b} for a, b in pairs]
    return {"nodes": [{key: id} for id in ids], "links": links, **more}


@settings(max_examples=30)
@given(st.permutations(["mast", "quay", "fen", "mill"]), st.sampled_from(["id", "name"]), st.data())
def test_links_by_index_and_by_name_give_the_same_network(read, names, key, data):
    pairs = data.draw(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1))
    named = [(names[a], names[b]) for a, b in pairs]
    for survey in (read(node_link(names, pairs, key)), read(node_link(names, named, key))):
        assert (ends(survey), len(survey.nodes)) == (named, 4)


@pytest.mark.parametrize(
    "graph",
    [
        node_link([1, 2, 3], [(0, 1), (1, 2)]),
        node_link([2, 0, 1], [(0, 1), (1, 2)], graph=[]),
        node_link(["2", "0", "1"], [(0, 1), (1, 2)]),
    ],
)
def test_ends_that_could_be_ids_or_indices_are_asked_about(read, graph):
    with pytest.raises(InputError, match="--link-ends"):
        read(graph)
    assert ends(read(graph, link_ends="id"))[0] == ("0", "1")
    assert ends(read(graph, link_ends="index"))[0] == tuple(
        str(node["id"]) for node in graph["nodes"][:2]
    )


def test_numeric_ids_as_networkx_writes_them_are_ids(read):
    graph = nx.Graph([(2, 0), (0, 1)])
    assert ends(read(nx.node_link_data(graph, edges="links"))) == [("2", "0"), ("0", "1")]
    assert ends(read(node_link("ab", [(0.0, 1.0)]))) == [("a", "b")]
    with pytest.raises(InputError, match="neither the nodes' ids nor their indices, 0 to 1"):
        read(node_link("ab", [(1, 2)]))


def wifi(a, b, tq):
    ends = {"source": a, "target": b, "source_addr": f"{a}:1", "target_addr": f"{b}:1"}
    return {**ends, "type": "wifi", "source_tq": tq, "target_tq": 1}


PLACE = {"latitude": 51.5, "longitude": 12.25}
HOSTS = {"0a": "mast", "0b": "quay", "0c": "barn", "0d": "gateway"}
MESHVIEWER = {
    "nodes": [{"node_id": id, "hostname": name, "location": PLACE} for id, name in HOSTS.items()],
    "links": [
        wifi("0a", "0b", 0.5),
        wifi("0a", "0c", 0.8),
        {"source": "0a", "target": "0d", "type": "vpn", "source_tq": 1, "target_tq": 1},
    ],
}
MESH = [("mast", "quay", 0.5), ("mast", "barn", 0.8), ("mast", "gateway", 1)]


def test_meshviewer_gives_names_places_qualities_and_shared_radios(read):
    survey = read(MESHVIEWER)
    assert [(e.source, e.target, e.quality) for e in survey.edges] == MESH
    assert {node.place.y for node in survey.nodes} == {51.5}
    cluster = convert(survey, Choices(hub="0a")).cluster
    assert {name: len(ways) for name, ways in cluster.shared_airtime().items()} == {"mast 0a:1": 4}


@pytest.mark.parametrize("version", [1, 2])
def test_the_older_meshviewer_joins_its_two_files_whichever_is_named(tmp_path, version):
    infos = {
        id: {"nodeinfo": {"node_id": id, "hostname": name, "location": PLACE}}
        for id, name in reversed(HOSTS.items())
    }
    nodes = {"version": version, "nodes": infos if version == 1 else list(infos.values())}
    links = [
        {"source": 0, "target": n, "tq": tq, "vpn": n == 3} for n, tq in enumerate((2, 1.25, 1), 1)
    ]
    graph = {"nodes": [{"id": f"{id}:1", "node_id": id} for id in HOSTS], "links": links}
    (tmp_path / "nodes.json").write_text(json.dumps(nodes))
    with pytest.raises(InputError, match=r"has no links; put the map's graph\.json beside it"):
        read_network(str(tmp_path / "nodes.json"))
    (tmp_path / "graph.json").write_text(json.dumps({"version": 1, "batadv": graph}))
    for name in ("nodes.json", "graph.json"):
        survey = read_network(str(tmp_path / name))
        assert [(e.source, e.target, e.quality) for e in survey.edges] == MESH
        assert (survey.edges[2].type, survey.nodes[0].place.x) == ("vpn", 12.25)
    (tmp_path / "nodes.json").unlink()
    assert ends(read_network(str(tmp_path / "graph.json")))[0] == ("0a", "0b")


def beam(a, z, kind=1, **more):
    return {"a_node_name": a, "z_node_name": z, "link_type": kind, **more}


TERRAGRAPH = {
    "sites": [{"name": name, "location": PLACE} for name in ("pop", "mast", "a", "b", "c", "far")],
    "nodes": [
        {"name": name, "site_name": name.split(".")[0], "pop_node": name in ("pop.1", "far.1")}
        for name in ("pop.1", "mast.1", "mast.2", "a.1", "b.1", "c.1", "far.1")
    ],
    "links": [
        beam("pop.1", "mast.1"),
        beam("mast.1", "mast.2", 2),
        beam("mast.2", "a.1", a_node_mac="00:01"),
        beam("b.1", "mast.2", z_node_mac="00:01"),
        beam("mast.2", "c.1", a_node_mac="00:02"),
        beam("c.1", "far.1", 2),
        beam("pop.1", "a.1", is_backup_cn_link=True),
    ],
}


def test_terragraph_joins_nodes_into_sites_with_pops_wires_and_shared_radios(read):
    imported = convert(read(TERRAGRAPH), Choices(skip_types=("wireless-backup",)))
    cluster = imported.cluster
    assert [(k.source, k.target, k.rate_mbps, k.radio) for k in cluster.links] == [
        ("pop", "mast", 100, None),
        ("mast", "a", 100, "mast.2 00:01"),
        ("b", "mast", 100, "mast.2 00:01"),
        ("mast", "c", 100, None),
        ("c", "far", 1000, None),
    ]
    assert [site.name for site in cluster.sites if cluster.backhaul_of(site)] == ["pop", "far"]
    assert (cluster.hub, imported.dropped_links["loop"]) == ("pop", 1)
    assert convert(read(TERRAGRAPH), Choices(hub="mast.2")).cluster.hub == "mast"
    wire(cluster)


@settings(max_examples=60)
@given(st.sampled_from([MESHVIEWER, TERRAGRAPH]), st.data())
def test_a_map_with_any_value_changed_imports_or_gives_a_message(read, network, data):
    network = part = json.loads(json.dumps(network))
    while True:
        key = data.draw(st.sampled_from(list(part) if isinstance(part, dict) else range(len(part))))
        if not isinstance(part[key], dict | list) or data.draw(st.integers(0, 5)) == 5:
            break
        part = part[key]
    part[key] = data.draw(st.sampled_from([None, [], {}, "", "a.1", "0b", -1, 2, [[]], True]))
    try:
        wire(convert(read(network)).cluster)
    except InputError as error:
        assert "network: " in str(error)


def test_parallel_links_are_kept_on_request_and_a_link_seen_from_both_ends_counts_once(read):
    survey = read("from,to,delay_ms,rate_mbps\na,b,1,10\nb,a,1,10\na,b,1,10\nb,a,2,50\n")
    assert "--keep-parallel" in convert(survey).left_out[0]
    imported = convert(survey, Choices(keep_parallel=True))
    assert [link.rate_mbps for _, _, link in imported.cluster.directions()] == [70, 70]
    assert imported.left_out == ("1 link listed again from the other end.",)


@settings(max_examples=40)
@given(st.lists(st.tuples(*[st.integers(1, 3)] * 3, st.booleans()), min_size=1, max_size=10))
def test_any_repeated_links_make_a_runnable_cluster(read, rows):
    text = "from,to,rate_mbps,directed\n" + "".join("s{},s{},{},{}\n".format(*r) for r in rows)
    wire(convert(read(text), Choices(keep_parallel=True)).cluster)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress])
def test_content_tells_the_format_under_any_compression_and_any_suffix(read, pack):
    graph = nx.Graph([("mast", "quay")])
    texts = ["from,to\nmast,quay\n", json.dumps(node_link(graph, graph.edges))]
    texts += ['[{"from": "mast", "to": "quay"}]']
    texts += ["\n".join(write(graph)) for write in (nx.generate_gml, nx.generate_graphml)]
    for text in texts:
        assert ends(read(pack(text.encode()), "links.csv")) == [("mast", "quay")]


def test_workbooks_parquet_and_json_lines_are_link_lists(tmp_path):
    import openpyxl
    import pyarrow.parquet

    rows = [("tx_site", "rx_site", "Latency (µs)"), ("mast", 7, 1250.5), ("mast", 8, 2.125)]
    records = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "xlsx")
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), tmp_path / "parquet")
    (tmp_path / "jsonl").write_text("\n".join(map(json.dumps, records)))
    for format in ("xlsx", "parquet", "jsonl"):
        survey = read_network(str(tmp_path / format))
        assert (survey.format, ends(survey)) == (format, [("mast", "7"), ("mast", "8")])
        assert [edge.delay_ms for edge in survey.edges] == pytest.approx([1.2505, 0.002125])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ({"type": "FeatureCollection", "features": []}, "GeoJSON"),
        (nx.cytoscape_data(nx.path_graph(2)), "Cytoscape"),
        (nx.adjacency_data(nx.path_graph(2)), "adjacency JSON"),
        ({"version": "1.0", "nodes": [{"id": "a"}]}, "nodes with no links"),
        ({"sites": [], "nodes": [], "links": [{"left": 1}]}, "unknown kind.*links with left"),
        ([1, 2], "a list"),
        ("\n".join(nx.generate_gexf(nx.path_graph(2))), "GEXF"),
        ("<?xml version='1.0'?>\n<!-- <graphml> -->\n<plan/>", "XML with the root <plan>"),
        ("\n".join(nx.generate_pajek(nx.path_graph(2))), "Pajek"),
        ("// a mesh\ngraph mesh {\n a -- b\n}", "DOT"),
        ("duration_s: 5\nseed: 1\n", "unknown kind, with the keys duration_s, seed"),
        (b"%PDF-1.7\n", "PDF"),
    ],
)
def test_another_format_is_refused_by_name_with_the_list_of_what_is_read(read, content, name):
    with pytest.raises(InputError, match=f"this is .*{name}.* are read are NetJSON.*Terragraph"):
        read(content)


@pytest.mark.parametrize("text", ["0 1 1\n1 0 1\n1 1 0\n", ",a,b\na,0,1\nb,1,0\n"])
def test_an_adjacency_matrix_is_not_taken_for_a_link_list(read, text):
    with pytest.raises(InputError, match="adjacency matrix"):
        read(text)


def test_the_command_takes_the_answers_and_says_what_it_understood(tmp_path, capsys):
    (tmp_path / "links").write_text("von/nach/Dauer\na/b/250\na/b/500\n")
    flags = "--separator / --header yes --column delay_ms=3 --unit delay=us --keep-parallel"
    run(topology_import, tmp_path / "links", *flags.split())
    printed = capsys.readouterr()
    assert printed.err.splitlines()[:2] == [
        "Read a link list in text, with a header: 2 sites and 2 links.",
        "Fields: from = 'von'; to = 'nach'; delay = 'Dauer' in microseconds.",
    ]
    assert "delay_ms: 0.25}\n  - {from: a, to: b, delay_ms: 0.5}" in printed.out
