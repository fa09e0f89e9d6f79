"""The testbed, with the calls that only tests need."""

import itertools
import re
import subprocess
from dataclasses import dataclass
from email.message import Message
from email.parser import Parser

from prometheus_client.parser import text_string_to_metric_families

from hubcache._documents import validate
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed import testbed

SMALL_CATALOGUE = {"videos": 4, "segments": 8, "bitrate_kbps": 400}


def packets(file, *expression):
    """Those of a pcap file that match, as tcpdump prints them."""
    read = ["tcpdump", "-Z", "root", "-nr", file, *expression]
    return subprocess.run(read, capture_output=True, text=True, check=True).stdout.splitlines()


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Message
    body: bytes
    seconds: float

    @property
    def source(self):
        """What the edge says, such as "peer; site=r3"."""
        return self.headers["Hubcache-Source"]


class Bed(testbed.Testbed):
    """`with Bed.of(cluster) as bed:` takes the cluster, and other scenario keys, as plain data."""

    _downloads = itertools.count()

    @classmethod
    def of(cls, cluster, strategy=None, options=None, **keys):
        data = {"cluster": cluster, "catalogue": SMALL_CATALOGUE, **keys}
        if strategy:
            data["strategies"] = [{"name": strategy, "options": options or {}}]
        return cls(validate(Scenario, data, "test scenario"))

    def fetch(self, host, path, *curl_options):
        """GET a path of the origin, or a whole URL, from a host."""
        url = self.origin_url + path if path.startswith("/") else path
        body = self.directory / f"download-{next(self._downloads)}"
        body.touch()
        options = ["-sS", "--noproxy", "*", "-m", 30, "-D", "-", "-o", body, "-w", "%{time_total}"]
        output = self.run(host, "curl", *options, *curl_options, url)
        head, _, seconds = output.rpartition("\n\n")
        status, _, fields = head.partition("\n")
        headers = Parser().parsestr(fields)
        return Reply(int(status.split()[1]), headers, body.read_bytes(), float(seconds))

    def original(self, path):
        """The bytes that the origin holds."""
        return (self.origin_root / path.lstrip("/")).read_bytes()

    def download_video(self, user, video):
        """Fetch a video's manifest and segments at once, check them, and return the replies."""
        names = ["manifest.mpd", "init.mp4", *self.videos[video].segments]
        replies = [self.fetch(user, f"/{video}/{name}") for name in names]
        for name, reply in zip(names, replies, strict=True):
            assert reply.body == self.original(f"/{video}/{name}"), name
        return replies[2:]

    def metric(self, name, site=None, /, **labels):
        """The sum of the samples with these labels, at the controller or at a site's edge."""
        text = self.api(f"/v1/edges/{site}/metrics" if site else "/metrics")
        return sum(
            sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def rules(self, site, match=""):
        """A switch's rules without their counters, such as those of "table=3"."""
        return sorted(self.ofctl(site, "dump-flows", "--no-stats", match).strip().splitlines())

    def packets(self, site, match):
        """Packets counted by the rules that have this match."""
        self.flush_counters()
        return sum(map(int, re.findall(r"n_packets=(\d+)", self.ofctl(site, "dump-flows", match))))

    def site_status(self, site):
        return next(entry for entry in self.status()["sites"] if entry["name"] == site)

    def link_status(self, sender, receiver):
        links = self.status()["links"]
        return next(link for link in links if (link["from"], link["to"]) == (sender, receiver))

    def holders(self, video):
        """The sites with a ready replica of some unit of the video."""
        for entry in self.api("/v1/placement")["videos"]:
            if entry["video"].endswith(f"/{video}/manifest.mpd"):
                return {site for site, held in entry["sites"].items() if held["units"]}
        return set()
