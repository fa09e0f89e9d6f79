"""The demo, whose links are too thin for its viewers."""

from hubcache.emulation.scenario.scenario import load_scenario


def test_under_adaptive_the_sites_serve_each_other_and_nothing_is_lost(cli):
    scenario = load_scenario("demo")
    assert {"lru", "adaptive"} <= set(scenario.strategy_names)
    run = cli.json("demo", "--strategy", "adaptive")["runs"]["adaptive"]
    assert (run["segments"], run["failed"], run["corrupt"]) == (24 * 3 * 8, 0, 0), run["errors"]
    assert run["bitrate_switches"] > 0
    loads = {(link["from"], link["to"]): link["bytes"] for link in run["links"]}
    assert loads["r0", "r1"] + loads["r0", "r2"] < run["delivered_bytes"]
    assert min(loads["r4", "r5"], loads["r5", "r4"]) > 100_000, "the branches share replicas"
