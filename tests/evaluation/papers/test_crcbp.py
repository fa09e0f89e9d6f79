"""The CRCBP paper's experiment, and the kit that draws it."""

import csv
import math

import numpy as np
import pytest

from hubcache import InputError
from hubcache.evaluation.papers.crcbp_runs import Setting, simulate
from hubcache.evaluation.papers.figures import Claim, Reproduction
from hubcache.placement import Network
from hubcache.topologies._random_mesh import random_mesh


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_at_the_papers_defaults_nearest_has_at_least_40_percent_less_delay():
    runs = simulate(Setting(), 30, lambda: None)
    assert all(run.proven for run in runs)
    assert np.mean([run.objective_ms for run in runs]) == pytest.approx(268, rel=0.05)
    assert sum(r.nearest_delay_ms for r in runs) <= 0.6 * sum(r.crcbp_delay_ms for r in runs)


def test_the_command_writes_every_figure_with_its_data(cli, tmp_path):
    result = cli.json("reproduce", "crcbp", "--seeds", 1, "--out", tmp_path)
    assert [claim["ours"] for claim in result["claims"][:2]] == ["23 and 23", "55 and 11"]
    for figure, parameter in enumerate(["sites", "users", "edge_probability", "replicas"], 2):
        assert (tmp_path / f"figure{figure}.png").read_bytes().startswith(b"\x89PNG")
        data = rows(tmp_path / f"figure{figure}.csv")
        assert len({row[parameter] for row in data}) == len(data) >= 3
        assert all(float(r["nearest_delay_ms"]) <= float(r["crcbp_delay_ms"]) for r in data)
    paper = [row for row in rows(tmp_path / "table2.csv") if row["placement"] == "paper"]
    assert [float(row["delay_ms"]) for row in paper] == [0, 5, 0, 8, 10, 0, 3, 0, 8, 0]


def test_claims_become_plain_data(tmp_path):
    report = Reproduction("paper", tmp_path / "new")
    report.claims.append(Claim("gain", "5%", "none", np.False_, math.nan))
    (claim,) = report.finish()["claims"]
    assert claim["reproduced"] is False
    assert claim["value"] is None
    with pytest.raises(InputError, match="a file is in the way"):
        Reproduction("paper", tmp_path / "new" / "claims.csv")


def test_the_random_mesh_is_seeded_connected_and_as_asked():
    cluster = random_mesh(12, 0.25, users=40, videos=5, seed=3)
    assert cluster == random_mesh(12, 0.25, users=40, videos=5, seed=3)
    assert cluster.links == random_mesh(12, 0.25, seed=3).links != random_mesh(12, 0.25).links
    assert np.isfinite(Network.of(cluster).distance_ms).all()
    assert sum(request.count for request in cluster.requests) == 40
    assert {site.cache for site in cluster.sites} <= {None, 3, 4, 5, 6}
    with pytest.raises(InputError, match="cut off"):
        random_mesh(12, 0.001)
