"""Parallel links, shared ports, sites with no edge and in-band control, in the cluster file."""

import json
from xml.etree import ElementTree

import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from hubcache import InputError
from hubcache._documents import validate
from hubcache.cli._commands.topology_check import command as check
from hubcache.topologies import Cluster
from hubcache.topologies._drawing import _fonts, draw, survey_of
from hubcache.topologies._wiring import LOCAL_PORT, wire

IN_BAND = {"openflow": "10.0.0.5:6653", "api": "10.0.0.5:8470", "in_band": {}}


def link(a, b, from_port=None, to_port=None, **more):
    return {"from": a, "to": b, "delay_ms": 1, "from_port": from_port, "to_port": to_port, **more}


def data(*links, h=None, a=None, b=None, **more):
    sites = [{"name": name, **(keys or {})} for name, keys in zip("hab", (h, a, b), strict=True)]
    return {"hub": "h", "sites": sites, "links": [*links] or STAR, **more}


def cluster(*links, **keys):
    return validate(Cluster, data(*links, **keys), "c.yaml")


STAR = [link("h", "a"), link("h", "b")]
ALL = data(
    link("h", "a", 3, 1),
    link("h", "b", 3, 1),
    link("a", "b"),
    link("a", "b"),
    b={"has_edge": False},
)


def test_parallel_links_add_their_rates_and_each_has_its_own_ports_and_macs():
    both = cluster(link("h", "a", rate_mbps=30), link("h", "a", rate_mbps=10, delay_ms=5), STAR[1])
    [bundle] = [k for a, b, k in both.directions() if (a, b) == ("a", "h")]
    assert (bundle.rate_mbps, bundle.delay_ms) == (40, 2)
    near, far = wire(both)["h"].cables["a"], wire(both)["a"].cables["h"]
    assert [(c.port, c.mac) for c in near] == [(c.peer_port, c.peer_mac) for c in far]
    assert len({c.port for c in near}) == len({c.mac for c in near}) == 2


def test_a_shared_port_leads_to_each_station_and_no_default_takes_it():
    hub = wire(cluster(link("h", "a", 1), link("h", "b", 1)))["h"]
    assert hub.neighbours_by_port == {1: ["a", "b"]}
    assert (hub.edge.port, hub.router.port) == (2, 3)


def test_a_site_with_no_edge_has_only_its_links_ports():
    site = wire(cluster(a={"has_edge": False}))["a"]
    assert (site.edge, site.fixed_ports) == (None, {1})


def test_in_band_the_controller_is_the_hubs_own_interface_unless_it_has_a_port():
    wiring = wire(cluster(controller=IN_BAND, a={"switch_address": "10.0.0.77"}))
    assert wiring["h"].local == wiring["h"].controller
    assert (wiring["a"].local.port, str(wiring["a"].local.address)) == (LOCAL_PORT, "10.0.0.77")
    hub = wire(cluster(controller=IN_BAND | {"in_band": {"port": 9}}))["h"]
    assert (hub.controller.port, hub.local.port) == (9, LOCAL_PORT)
    assert hub.controller.address != hub.local.address


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (data(*STAR, link("a", "h")), r"links\[2\]: links\[0\] already runs"),
        (data(*STAR, link("h", "a", radio="r", rate_mbps=1)), "cannot name a shared `radio`"),
        (data(link("h", "a", 3), link("h", "a", 3), STAR[1]), r"links\[1\].from_port: 3 is the"),
        (data(link("h", "a", 3), STAR[1], h={"edge": {"port": 3}}), "same port of 'h'"),
        (data(h={"has_edge": False}), "the hub needs an edge"),
        (data(a={"has_edge": False, "cache": 1}), r"sites\[1\].cache: a site with no edge"),
        (data(a={"has_edge": False, "edge": {"port": 1}}), r"sites\[1\].edge: a site with no"),
        (data(a={"dpid": 7}, b={"dpid": "0x7"}), "same dpid"),
        (data(link("h", "a", 3, directed=True), STAR[1]), "back to the hub"),
        (data(controller={"in_band": {}}), "127.0.0.1 is outside"),
        (data(controller=IN_BAND | {"api": "10.0.0.6:1"}), "only at 10.0.0.5"),
        (data(controller=IN_BAND | {"openflow": "c:1", "api": "c:2"}), "needs an IPv4 address"),
        (data(controller=IN_BAND, a={"switch_address": "10.0.0.5"}), "same address"),
        (data(controller=IN_BAND, a={"switch_address": "10.9.0.5"}), "switch_address: .* outside"),
    ],
)
def test_check_refuses_what_the_controller_would(tmp_path, wrong, message):
    (path := tmp_path / "c.json").write_text(json.dumps(wrong))
    with pytest.raises(InputError, match=message):
        check(str(path))


def test_check_only_warns_where_the_file_names_no_switch_or_port(tmp_path, capsys):
    (path := tmp_path / "c.json").write_text(
        json.dumps(data(link("h", "a", directed=True), STAR[1]))
    )
    check(str(path), as_json=True)
    out, err = capsys.readouterr()
    assert "back to the hub" in json.loads(out)["warnings"][0]
    assert "the controller would refuse" in err


def test_check_lists_parallel_links_shared_ports_and_missing_edges(tmp_path, capsys):
    (path := tmp_path / "c.json").write_text(json.dumps(ALL))
    check(str(path), as_json=True)
    assert json.loads(capsys.readouterr().out)["features"] == [
        "a point-to-multipoint port, 3 of h, to a, b",
        "2 parallel links between a and b",
        "no edge at b",
    ]


def test_the_picture_tells_them_apart(tmp_path):
    draw(survey_of(Cluster.model_validate(ALL), "c.yaml"), "h", tmp_path / "c.svg")
    text = (tmp_path / "c.svg").read_text()
    assert "no edge" in text
    [lines] = [g for g in ElementTree.fromstring(text).iter() if g.get("id") == "LineCollection_1"]
    assert len({line.get("d") for line in lines}) == 4
    assert ["dasharray" in line.get("style") for line in lines] == [True, True, False, False]


def test_a_site_with_no_zone_has_a_colour_of_its_own(tmp_path):
    draw(survey_of(cluster(a={"zone": "east"}), "c.yaml"), "h", tmp_path / "c.png")
    pixels = imread(tmp_path / "c.png")[:, :, :3]
    areas = [(abs(pixels - to_rgb(c)).max(axis=2) < 0.01).sum() for c in ("#0072b2", "#4d4d4d")]
    assert areas[1] == pytest.approx(areas[0], rel=0.3)


def test_a_name_is_written_in_a_font_that_has_it_or_else_warned_of(tmp_path, caplog):
    families, lacking = _fonts(["\N{SCRIPT SMALL G}"])  # matplotlib's STIX has it, DejaVu does not
    assert (len(families), lacking) == (2, set())
    names = ["東京", "\N{TANGUT COMPONENT-001}"]
    sites = [{"name": name} for name in names]
    far = Cluster.model_validate({"hub": names[0], "sites": sites, "links": [link(*names)]})
    drawn = draw(survey_of(far, "c.yaml"), names[0], tmp_path / "c.png")
    assert drawn.illegible == tuple(name for name in names if _fonts([name])[1])
    assert all(name in caplog.text for name in drawn.illegible)
