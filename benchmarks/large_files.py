"""Hits on a 100 MB file in slices, against the same file stored whole and against nginx.

Needs nginx and wrk, and is timed as benchmarks/edge.py is.
"""

import os
import tempfile
import time
import zlib
from contextlib import closing
from pathlib import Path

from edge import ORIGIN, SAME_SPEED, compare, edge, nginx, start_hub

from hubcache.cli._output import print_table
from hubcache.edge.authority import Authority
from hubcache.edge.http.metadata import Receipt, describe
from hubcache.edge.storage.disk import Directory, Record, write_all


def store_whole(path: Path, body: bytes) -> None:
    now, fields = time.time(), [("ETag", '"1"'), ("Cache-Control", "max-age=3600")]
    metadata = describe(fields, {}, Receipt(now, now, True), len(body), "object")
    with closing(Directory(path)) as directory:
        name, fd = directory.create_piece()
        write_all(fd, body)
        record = Record(f"{ORIGIN}/whole.mp4", metadata, 0, len(body), zlib.crc32(body))
        directory.finish_piece(name, fd, record)
        os.close(fd)


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        root, body = Path(temporary), os.urandom(10**8)
        root.chmod(0o755)  # nginx's worker drops root
        (root / "www").mkdir()
        (root / "www" / "sliced.mp4").write_bytes(body)
        store_whole(root / "cache", body)
        Authority(root).issue("server", "127.0.0.1")
        start_hub(root / "hub.sock")
        with nginx(root) as upstream, edge(root, "cache", upstream) as cache:
            sources = [cache.download(f"/{name}.mp4") for name in ("sliced", "sliced", "whole")]
            assert sources == ["origin", "local", "local"]
            rows = []
            for label, span in (("all", "0-"), ("500 kB", "50400000-50899999")):
                load = ["-c2", "-H", f"Range: bytes={span}"]
                ours = [*load, f"http://{cache.endpoint}/sliced.mp4"]
                for other, url in (
                    ("stored whole", f"http://{cache.endpoint}/whole.mp4"),
                    ("nginx", f"http://{upstream.plain}/sliced.mp4"),
                ):
                    case = f"{label} of it, against {other}"
                    rows.append(compare(case, ours, [*load, url], SAME_SPEED, rounds=3))
    print_table("Large files", ("Case", "Sliced", "Baseline", "Ratio", "Target", "Verdict"), rows)


if __name__ == "__main__":
    main()
