"""The published JSON Schemas."""

import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from hubcache.topologies._files import cluster_data
from tests.controller.fakes import diamond

ROOT = Path(__file__).parents[2]
CLUSTER = {"hub": "a", "sites": [{"name": "a"}]}


def published(name):
    return json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text())


def faults(name, data):
    return [error.message for error in Draft202012Validator(published(name)).iter_errors(data)]


def shipped():
    """Every cluster and scenario file in the package, the examples and the benchmarks."""
    for folder in ("hubcache", "examples", "benchmarks"):
        for path in sorted((ROOT / folder).rglob("*")):
            if path.suffix in (".yaml", ".json"):
                data = yaml.safe_load(path.read_text(encoding="utf-8"))
                if isinstance(data, dict) and data.keys() & {"hub", "cluster", "grid"}:
                    yield path.relative_to(ROOT).as_posix(), data


@pytest.mark.parametrize("name", ["cluster", "scenario", "experiment"])
def test_the_published_schema_is_the_current_one(cli, name):
    advice = f"run: hubcache schema {name} > schemas/{name}.schema.json"
    assert cli.json("schema", name) == published(name), advice
    Draft202012Validator.check_schema(published(name))


def test_every_shipped_file_is_accepted():
    def kind(data):
        return "cluster" if "hub" in data else "experiment" if "grid" in data else "scenario"

    found = {path: faults(kind(data), data) for path, data in shipped()}
    assert {
        "hubcache/emulation/scenario/scenarios/demo.yaml",
        "hubcache/cli/starter/cluster.yaml",
    } <= {*found}
    assert {path: messages for path, messages in found.items() if messages} == {}


def test_saved_clusters_and_numbers_as_names_are_accepted():
    assert faults("cluster", cluster_data(diamond())) == []
    assert faults("cluster", {"hub": 1, "sites": [{"name": 1, "dpid": "0x1a"}]}) == []


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("cluster", {"sites": []}),
        ("cluster", CLUSTER | {"link": []}),
        ("cluster", CLUSTER | {"links": [{"from": "a", "to": "b", "delay_ms": -1}]}),
        ("scenario", {"cluster": CLUSTER | {"sites": [{"name": "a", "tier": "huge"}]}}),
        ("scenario", {"cluster": "c.yaml", "events": [{"at_s": 1, "action": "explode"}]}),
        ("scenario", {"cluster": "c.yaml", "players": {"count": 0}}),
    ],
)
def test_mistakes_are_caught(name, data):
    assert faults(name, data)
