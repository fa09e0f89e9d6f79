import pytest

from hubcache.topologies import save_cluster
from tests.evaluation.replays import line

STRATEGY = '''
import os
import time
from pathlib import Path

from beside import oldest
from hubcache.placement import Options, Strategy


class Settings(Options):
    fault: str = ""
    journal: str = ""
    tag: int = 0


class Fifo(Strategy):
    """It notes each run in a journal, and waits at its start while there is a `hold` file."""

    options_type = Settings
    started = False

    def observe(self, caches, now, site, unit, size):
        if not self.started:
            self.started = True
            self.start()
        if site not in caches.holders(unit):
            room = self.network.capacity[site] + 99 * (self.options.fault == "overfill")
            while caches.used(site) + size > room:
                caches.drop(site, oldest(caches, site))
            caches.keep(site, unit, size)

    def start(self):
        if journal := self.options.journal:
            with open(journal, "a") as file:
                print(self.options.tag, os.getpid(), __file__, file=file)
            while Path(f"{journal}.hold{self.options.tag}").exists():
                time.sleep(0.05)
        if self.options.fault == "raise":
            raise ZeroDivisionError("a bug of my own")
        if self.options.fault == "crash":
            os._exit(3)
'''


@pytest.fixture
def study(tmp_path):
    """A folder with a cluster, a trace and a strategy. Calling it writes an experiment there."""
    (folder := tmp_path / "study").mkdir()
    save_cluster(line(3, 2, 2, 2), folder / "cluster.yaml")
    (folder / "mine.py").write_text(STRATEGY)
    (folder / "beside.py").write_text(
        "def oldest(caches, site):\n    return next(iter(caches.contents(site)))\n"
    )
    rows = (f"{n},v{n * n % 7 + n % 3}\n" for n in range(200))
    (folder / "trace.csv").write_text("time,video\n" + "".join(rows))

    def write(text):
        (path := folder / "experiment.yaml").write_text(text)
        return path

    write.folder = folder
    return write
