"""Small clusters and traces for the tests of replay."""

from hypothesis import strategies as st

from hubcache.evaluation.replay.engine import replay
from hubcache.placement import Network, create_strategy
from tests.placement.problems import cluster

BACKHAUL_MS = 30
TREE = [(0, 1, 3), (0, 2, 4), (1, 3, 2), (1, 4, 5), (2, 5, 3), (2, 6, 2), (3, 7, 4)]


def line(*caches, backhaul=BACKHAUL_MS):
    """The hub and then each site, 5 ms apart."""
    return cluster(caches, [(r - 1, r, 5) for r in range(1, len(caches))], backhaul)


def tree(cache):
    return cluster([cache] * 8, TREE, BACKHAUL_MS)


def asks(text, size=1.0):
    """ "1a 2b" is a request for a at site 1, and a second later one for b at site 2."""
    return [(float(t), int(word[0]), word[1:], size) for t, word in enumerate(text.split())]


def run(name, on, requests, replan_s=None, **options):
    return replay(create_strategy(name, Network.of(on), options), requests, replan_s)


def hits(figures):
    return figures.local_hits, figures.peer_hits, figures.hub_hits, figures.origin_fetches


@st.composite
def cases(draw, most_requests=60):
    """A random tree with uneven caches, and requests for a few videos of uneven sizes."""
    sites = draw(st.integers(1, 5))
    links = [(draw(st.integers(0, r - 1)), r, draw(st.integers(1, 40))) for r in range(1, sites)]
    caches = [draw(st.integers(0, 6)) for _ in range(sites)]
    sizes = draw(st.lists(st.integers(1, 4), min_size=1, max_size=8))
    picks = st.tuples(st.integers(0, sites - 1), st.integers(0, len(sizes) - 1))
    chosen = draw(st.lists(picks, min_size=1, max_size=most_requests))
    requests = [(float(t), s, f"v{v}", float(sizes[v])) for t, (s, v) in enumerate(chosen)]
    return cluster(caches, links, BACKHAUL_MS), requests
