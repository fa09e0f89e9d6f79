"""A piece of a real community network, imported and run as it comes."""

import networkx as nx

from hubcache.topologies import load_cluster

SCENARIO = """
cluster: nyc.yaml
catalogue: {videos: 4, segments: 8, bitrate_kbps: 400}
players: {count: 34, views: 1, ramp_s: 5}
strategies: [crcbp]
"""


def test_35_sites_of_nyc_mesh_lose_no_segment(cli, shared_data, tmp_path):
    source, cluster = shared_data / "topologies" / "nycmesh.json", tmp_path / "nyc.yaml"
    # Around the default hub the nearest sites form a star. Around this one they form a mesh.
    cli.json("topology", "import", source, "--hub", "n12", "--sites", 35, "-o", cluster)
    graph = nx.Graph((link.source, link.target) for link in load_cluster(cluster).links)
    assert len(graph) == 35
    assert nx.diameter(graph) >= 4
    assert nx.cycle_basis(graph)

    (tmp_path / "scenario.yaml").write_text(SCENARIO)
    run = cli.json("emulate", tmp_path / "scenario.yaml")["runs"]["crcbp"]
    assert (run["segments"], run["failed"], run["corrupt"]) == (34 * 8, 0, 0), run["errors"]
    assert run["steered_packets"] > 0
