"""A measured run on a radio that changes, with its first half left out."""

import csv

from hubcache.emulation.run import measure
from tests.testbed.helpers import Bed

PAIR = {
    "hub": "r0",
    "backhaul": {"delay_ms": 1},
    "sites": [{"name": "r0"}, {"name": "r1"}],
    "links": [{"from": "r0", "to": "r1", "delay_ms": 1, "rate_mbps": 20}],
}
# Twelve segments are fetched at once, and then four more after the warm-up.
KEYS = {
    "catalogue": {"videos": 1, "segments": 4, "bitrate_kbps": 400},
    "players": [
        {"count": 3, "views": 1, "ramp_s": 0, "buffer_s": 10},
        {"count": 1, "views": 1, "start_s": 3, "buffer_s": 10},
    ],
    "radios": {"links": [{"link": ["r0", "r1"], "rate_mbps": {"points": [[0, 20], [1, 10]]}}]},
    "warmup_s": 2,
}


def test_the_warm_up_is_in_no_byte_counter_but_stays_in_the_timeline(tmp_path):
    with Bed.of(PAIR, "none", **KEYS) as bed:
        run = measure(bed, print, lambda *_: None, tmp_path)
    with (tmp_path / "fetches.csv").open() as file:
        rows = list(csv.DictReader(file))
    ended_s = [(float(row["at_s"]) + float(row["fetch_ms"]) / 1000, row) for row in rows]
    # A busy machine may carry some of the first viewers' bytes past the warm-up.
    late_bytes = sum(int(row["size_bytes"]) for at_s, row in ended_s if at_s >= 2)
    (down,) = (link["bytes"] for link in run["links"] if link["from"] == "r0")
    for counted in (run["backhaul_bytes"], down):
        assert counted < 1.3 * late_bytes
    assert run["delivered_bytes"] == sum(
        int(r["size_bytes"]) for r in rows if float(r["at_s"]) >= 2
    )
    assert all(viewer["played"] for viewer in run["timeline"]["viewers"])
    assert {tuple(link["rate_mbps"]) for link in run["timeline"]["links"]} == {(20, 10)}
