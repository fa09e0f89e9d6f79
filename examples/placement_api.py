"""Place videos from Python, and follow the demand as it changes."""

from dataclasses import replace

from hubcache.placement import Network, Problem, create_strategy
from hubcache.topologies import Cluster

cluster = Cluster.model_validate(
    {
        "hub": "hub",
        "sites": [{"name": "hub"}, {"name": "hill", "cache": 1}, {"name": "farm", "cache": 1}],
        "links": [
            {"from": "hub", "to": "hill", "delay_ms": 4},
            {"from": "hill", "to": "farm", "delay_ms": 6},
        ],
        "videos": [{"name": "news"}],
        "requests": [{"site": "farm", "video": "news", "count": 2}],
    }
)
problem = Problem.of(cluster)
strategy = create_strategy("crcbp", problem.network, {"replicas": 1})


def show(event: str, problem: Problem) -> None:
    solution = strategy.place(problem)
    assert solution is not None  # only reactive strategies make no plan
    delay_ms = problem.total_delay(solution.placement)
    print(f"{event}: {problem.holders(solution.placement)}, {delay_ms:g} ms")


show("at first", problem)

problem = problem.with_request("farm", "match", count=5, size=1)
show("a new video", problem)

problem = problem.without_request("farm", "news").with_request("hill", "news")
show("a user moves", problem)

weights_ms = {("hub", "hill"): 4, ("hill", "hub"): 4, ("hill", "farm"): 50, ("farm", "hill"): 50}
problem = replace(problem, network=Network.of(cluster, weights_ms))
show("a link fades", problem)
