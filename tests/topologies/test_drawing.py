import math
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from hubcache import InputError
from hubcache.topologies import Cluster
from hubcache.topologies._arrangement import lay_out
from hubcache.topologies._drawing import draw, survey_of

GRID = {f"g{x}{y}": (100.0 * x, 100.0 * y) for x in range(4) for y in range(4)}
CLUSTER = Cluster.model_validate(
    {
        "hub": "hub",
        "sites": [
            {"name": "hub"},
            {"name": "$a_{$ <b>", "tier": "macro", "zone": "east"},
            {"name": "東", "tier": "small", "zone": "west"},
        ],
        "links": [
            {"from": "hub", "to": "$a_{$ <b>", "delay_ms": 1, "rate_mbps": 10},
            {"from": "hub", "to": "東", "delay_ms": 1, "rate_mbps": 90, "directed": True},
        ],
    }
)


def test_an_outlier_moves_to_the_rim_in_its_own_direction():
    positions = {**GRID, "far": (9e6, 150.0)}
    layout = lay_out(list(positions), [], positions)
    assert layout.outliers == ("far",)
    assert 300 < layout.points["far"][0] < 350
    assert {name: layout.points[name] for name in GRID} == GRID


def test_a_site_without_a_position_goes_beside_its_neighbour():
    layout = lay_out([*GRID, "new"], [("g33", "new")], GRID)
    assert layout.unplaced == ("new",)
    assert 0 < math.dist(layout.points["new"], GRID["g33"]) < 20


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from("abcdefg"), st.sampled_from("abcdefg")), max_size=8),
    st.dictionaries(st.sampled_from("abcdefg"), st.tuples(*[st.sampled_from([0, 1, 5, 1e7])] * 2)),
)
def test_every_site_gets_a_finite_point(links, positions):
    points = lay_out("abcdefg", links, positions).points
    assert sorted(points) == list("abcdefg")
    assert all(math.isfinite(x + y) for x, y in points.values())


def test_the_picture_shows_the_hub_and_each_zone(tmp_path):
    draw(survey_of(CLUSTER, "c.yaml"), "hub", tmp_path / "c.png")
    pixels = imread(tmp_path / "c.png")[:, :, :3]
    left_of_legend = pixels[:, : int(0.8 * pixels.shape[1])]
    for colour in ("#d55e00", "#0072b2", "#e69f00"):
        assert (abs(left_of_legend - to_rgb(colour)).max(axis=2) < 0.01).sum() > 100


def test_an_svg_is_well_formed_and_the_same_each_time(tmp_path):
    for name in ("a.svg", "b.svg"):
        draw(survey_of(CLUSTER, "c.yaml"), "hub", tmp_path / name)
    text = (tmp_path / "a.svg").read_text()
    assert ElementTree.fromstring(text).tag.endswith("svg")
    assert text == (tmp_path / "b.svg").read_text()
    assert all(key in text for key in ("macro cell", "zone west", "90 Mbit/s", "one way"))


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.png"):
        draw(survey_of(CLUSTER, "c.yaml"), "hub", tmp_path / "c.yaml")


def test_the_command_draws_a_foreign_file(cli, tmp_path):
    (tmp_path / "links.csv").write_text("from,to\na,b\nb,c\nx,y\n")
    drawn = cli.json("topology", "draw", "links.csv", cwd=tmp_path)
    assert (drawn["file"], drawn["hub"], drawn["sites"]) == ("links.png", "b", 5)
    assert (tmp_path / "links.png").read_bytes().startswith(b"\x89PNG")
