"""A running emulated cluster: its switches, controller, edges, origin and users."""

import http.client
import json
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import quote

from hubcache._errors import HubcacheError, InputError
from hubcache.edge.authority import Authority
from hubcache.emulation.agent.spec import ORIGIN, SWITCHES
from hubcache.emulation.scenario.blueprint import (
    EDGE_AUTHORITY,
    PUBLIC_AUTHORITY,
    TOKEN_FILE,
    Blueprint,
)
from hubcache.emulation.scenario.media import encode
from hubcache.emulation.scenario.scenario import Scenario
from hubcache.emulation.testbed.counters import (
    Counters,
    LinkBytes,
    counted_by_rules,
)
from hubcache.emulation.testbed.links import Links, Way
from hubcache.emulation.testbed.relay import Relay
from hubcache.emulation.testbed.requirements import require, start_timeout_s
from hubcache.emulation.testbed.sandbox import (
    Process,
    Sandbox,
    TimedOutError,
    python_module,
    wait_until,
)
from hubcache.topologies import save_cluster
from hubcache.topologies._wiring import edges_of

CONTROLLER = "controller"

# Nothing here needs the system's certificates, and loading them slows the start of every edge.
_NO_CERTIFICATES = ("env", "SSL_CERT_FILE=/dev/null")

_Value = TypeVar("_Value")


class ControllerDownError(HubcacheError):
    """The controller's API does not answer."""


class Testbed(Links):
    """A context manager that gives a cluster with cold caches, ready for viewers.

    Hosts are named: `origin`, users `u1` onward, `edge_host(site)`, `blueprint.controller_host`,
    and `SWITCHES` for the namespace of the switches. The controller's API is relayed to `api_port`
    of the machine's loopback, by default a free one.
    """

    def __init__(self, scenario: Scenario, strategy: str | None = None, api_port: int = 0) -> None:
        self.scenario = scenario
        self.strategy = strategy or scenario.strategy_names[0]
        super().__init__(Blueprint(scenario))
        self.wiring = self.blueprint.wiring
        self.origin_url = self.blueprint.origin_url
        self.api_port = api_port
        self.services: dict[str, Process] = {}
        """What should be running: `controller`, `origin` and each edge, by its host's name."""
        self.stopped_switches: set[str] = set()
        self.ca_file: Path | None = None
        """What players must trust, under `https`."""
        self.capture_files: set[Path] = set()
        """Those that are being written."""
        self.moved_to: dict[str, str] = {}
        """The site of each user that has been handed over."""
        self._strategy_failure: str | None = None
        self._counted_before_restarts: Counter[str] = Counter()
        self._origin_command: Callable[[Testbed], Sequence[object]] | None = None
        self._host_names: tuple[str, ...] = ()

    def replace_origin(
        self,
        command: Callable[["Testbed"], Sequence[object]],
        *host_names: str,
        **settings: object,
    ) -> Self:
        """Before the testbed starts, put another server in its origin's place.

        `command` is called once `origin_root` and the certificates exist. In every host, each of
        `host_names` leads to `blueprint.origin_address`. The first is the origin's, and
        `settings` are more keys of its entry in the cluster file.
        """
        self._origin_command, self._host_names = command, host_names
        self.blueprint.origin_host = host_names[0] if host_names else self.blueprint.origin_host
        self.blueprint.origin_settings = settings
        self.origin_url = self.blueprint.origin_url
        return self

    def __enter__(self) -> Self:
        require("testbed")
        self._require_taps()
        self.videos = encode(self.scenario.catalogue)
        with ExitStack() as stack:
            self.sandbox = stack.enter_context(closing(Sandbox()))
            self.directory = self.sandbox.directory
            token = secrets.token_hex() if self.blueprint.in_band else None
            if token:
                (self.directory / TOKEN_FILE).write_text(token)
            relay = Relay(self.directory / "controller.sock", self.api_port, token)
            self.api_port = stack.enter_context(closing(relay)).port
            self._start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start(self) -> None:
        if self.scenario.https:
            self.authority = Authority(self.directory / PUBLIC_AUTHORITY)
            """Issues certificates that players trust."""
            self.ca_file = self.authority.issue("origin", self.blueprint.origin_host).ca_file
            Authority(self.directory / EDGE_AUTHORITY).issue_for_edges()
        self.cluster = self.blueprint.cluster(self.strategy, self.directory)
        self.cluster_file = self.directory / "cluster.yaml"
        save_cluster(self.cluster, self.cluster_file)
        self._edges_file = self._file_for_edges()
        self.origin_root = self.directory / "www"
        self.origin_root.mkdir()
        for video in self.videos.values():
            self.serve(video.name, video.directory)
        self.sandbox.agent.prepare()
        self._name_hosts()
        tcp = self.sandbox.agent.check_congestion_control(self.scenario.congestion_control)
        in_band = self.blueprint.in_band
        if not in_band:
            self.start_controller()
        spec = self.blueprint.spec(self.cluster)
        self.platform: dict[str, str] = self.sandbox.agent.build(spec)
        self.platform |= {"congestion_control": tcp, "control": self.scenario.control}
        if in_band:
            self.start_controller()
        self.start_origin()
        for site in edges_of(self.wiring):
            self.start_edge(site)
        timeout_s = start_timeout_s(len(self.wiring))
        # The switches come last. One that found no controller would wait a second to try again,
        # and probes across a large cluster would take the CPU from the edges that are starting.
        started = self.status if in_band else self.edges_connected
        self.wait_until(lambda: bool(started()), "the controller and the edges to start", timeout_s)
        self.sandbox.agent.network.start_switches(list(spec.switches))
        self.wait_until(self._origin_listens, "the origin to listen", timeout_s)
        self.wait_for("ready", timeout_s)
        self.wait_until(self._links_up, "probes to cross every link", timeout_s)

    def _file_for_edges(self) -> Path:
        """In-band it names no Unix socket, by which edges would get round the links."""
        if not self.blueprint.in_band:
            return self.cluster_file
        settings = self.cluster.controller.model_copy(update={"socket": None})
        path = self.directory / "edges.yaml"
        save_cluster(self.cluster.model_copy(update={"controller": settings}), path)
        return path

    def _name_hosts(self) -> None:
        """The mount is the sandbox's own, and the hosts inherit it as they are made."""
        if self._host_names:
            line = " ".join((str(self.blueprint.origin_address), *self._host_names))
            (file := self.directory / "hosts").write_text(f"127.0.0.1 localhost\n{line}\n")
            self.run(SWITCHES, "mount", "--bind", file, "/etc/hosts")

    def _origin_listens(self) -> bool:
        if self._origin_command:
            return bool(self.run(ORIGIN, "ss", "--no-header", "--listening", "--tcp", "--numeric"))
        return self._origin_log.exists()

    def edges_connected(self) -> bool:
        """Whether the controller hears from every edge that runs."""
        sites = self.status().get("sites", ())
        running = (site for site in sites if self.edge_host(site["name"]) in self.services)
        return bool(sites) and all(site["edge_alive"] for site in running)

    def _links_up(self) -> bool:
        return all(link["up"] for link in self.api("/v1/status")["links"])

    # Processes

    def edge_host(self, site: str) -> str:
        return self.blueprint.edge_host(site)

    def spawn(self, host: str, *argv: object) -> Process:
        return self.sandbox.spawn(host, argv)

    def run(self, host: str, *argv: object, timeout_s: float = 60) -> str:
        """The output of a command that must succeed."""
        return self.spawn(host, *argv).output(timeout_s)

    def log_path(self, service: str) -> Path:
        return self.directory / "logs" / f"{service}.log"

    def start_service(self, name: str, host: str, argv: Sequence[object]) -> None:
        """Start a process whose ending would be a failure of the testbed."""
        self.services[name] = self.sandbox.spawn(
            host, [*_NO_CERTIFICATES, *argv], self.log_path(name)
        )

    def start_controller(self) -> None:
        argv = python_module("hubcache", "controller", self.cluster_file)
        self.start_service(CONTROLLER, self.blueprint.controller_host, argv)

    def start_edge(self, site: str) -> None:
        argv = python_module("hubcache", "edge", self._edges_file, f"--site={site}")
        self.start_service(self.edge_host(site), self.edge_host(site), argv)

    def start_origin(self) -> None:
        if self._origin_command:
            argv = self._origin_command(self)
        else:
            origin = self.cluster.origins[0]
            arguments = (self.blueprint.origin_address, self.origin_root, self._origin_log)
            pair = (origin.cert_file, origin.key_file) if origin.secure else ()
            argv = python_module("hubcache.emulation.hosts.origin", *arguments, *pair)
        self.start_service(ORIGIN, ORIGIN, argv)

    def kill_controller(self) -> None:
        self.check_strategy()  # the next controller will know nothing of it
        self.services.pop(CONTROLLER).kill()

    def kill_edge(self, site: str) -> None:
        self.services.pop(self.edge_host(site)).kill()

    def check(self) -> None:
        """Raise if a process that should be running has ended."""
        self.sandbox.agent.check_daemons()
        services = dict(self.services)
        for name, status in zip(services, self.sandbox.poll(services.values()), strict=True):
            # An event may have killed it on purpose meanwhile.
            if status is not None and self.services.get(name) is services[name]:
                lines = self.log_path(name).read_text(errors="replace").strip().splitlines()
                if status == 2 and lines:
                    cause = lines[-1].removeprefix("hubcache: ")
                    raise InputError(cause.removeprefix(f"{self.cluster_file}: "))
                raise HubcacheError(
                    "\n".join([f"{name} ended with status {status}:", *lines[-20:]])
                )

    def check_strategy(self) -> None:
        """Raise if it has raised or overfilled a cache, which the controller itself outlives."""
        if not self._strategy_failure and (failure := self.status().get("strategy_failure")):
            self._strategy_failure = f"{failure['message']}\n{failure['traceback']}".rstrip()
        if self._strategy_failure:
            raise HubcacheError(f"the strategy failed: {self._strategy_failure}")

    # The origin

    @property
    def _origin_log(self) -> Path:
        return self.directory / "logs" / "origin-requests.jsonl"

    def serve(self, name: str, directory: Path) -> None:
        """Serve a directory from the origin, under /NAME/."""
        (self.origin_root / name).symlink_to(directory.absolute())

    def origin_requests(self) -> list[dict[str, Any]]:
        """Each has `time`, `client`, `method`, `path`, `range`, `status` and `bytes`."""
        return [json.loads(line) for line in self._origin_log.read_text().split("\n")[:-1]]

    # The controller

    @property
    def api_url(self) -> str:
        return f"http://127.0.0.1:{self.api_port}"

    def api(self, path: str, method: str = "GET", body: object = None) -> Any:
        """The reply to a request, parsed if it is JSON."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.api_port, timeout=20)) as server:
            try:
                payload = None if body is None else json.dumps(body)
                server.request(method, path, payload, {"Content-Type": "application/json"})
                response = server.getresponse()
                text = response.read().decode()
            except (OSError, http.client.HTTPException) as error:
                raise ControllerDownError(f"the controller does not answer: {error}") from None
        if response.status >= 400:
            raise HubcacheError(f"{method} {path}: status {response.status}: {text}")
        return json.loads(text) if "json" in response.getheader("Content-Type", "") else text

    def status(self) -> dict[str, Any]:
        """`GET /v1/status`, or nothing while the controller is down."""
        try:
            return dict(self.api("/v1/status"))
        except ControllerDownError:
            return {}

    def _tell_controller(self, way: Way, rate_mbps: float | None) -> bool:
        path = "/v1/links/" + "/".join(quote(site, safe="") for site in way)
        try:
            self.api(path, "PUT", {"rate_mbps": rate_mbps})
        except ControllerDownError:
            return False
        return True

    def wait_until(
        self, condition: Callable[[], _Value | None], what: str = "it", timeout_s: float = 30
    ) -> _Value:
        """The first true value of `condition`. It fails at once if a service dies."""

        def checked() -> _Value | None:
            self.check()
            return condition()

        return wait_until(checked, what, timeout_s)

    def wait_for(self, state: str, timeout_s: float = 30) -> None:
        """Wait until the controller's status says `ready`, or `settled`."""
        try:
            self.wait_until(lambda: self.status().get(state), f"a {state} cluster", timeout_s)
        except TimedOutError as error:
            status = self.status()
            causes = [
                f"{site['name']} is without {need}"
                for site in status.get("sites", ())
                for need in ("switch_connected", "rules_confirmed", "edge_alive")
                if not site[need] and (site["has_edge"] or need != "edge_alive")
            ]
            causes += status.get("problems", ["the controller does not answer"])
            raise TimedOutError("; ".join([str(error), *causes])) from None

    # Switches

    def ofctl(self, site: str, command: str, *arguments: object) -> str:
        return self._ofctl_at([site], command, *arguments)[site]

    def _ofctl_at(self, sites: Iterable[str], command: str, *arguments: object) -> dict[str, str]:
        """All at once, since a busy Open vSwitch answers one as slowly as many."""
        argv = ("ovs-ofctl", "-O", "OpenFlow13", "--no-names", command)
        bridges = self.blueprint.bridges
        started = {site: self.spawn(SWITCHES, *argv, bridges[site], *arguments) for site in sites}
        return {site: process.output() for site, process in started.items()}

    def flush_counters(self) -> None:
        """Rules learn of their packets from the datapath only twice a second, unless asked."""
        self.run(SWITCHES, "ovs-appctl", "revalidator/purge")

    def counters(self) -> Counters:
        """Totals since the testbed started."""
        self.flush_counters()
        received = self.sandbox.agent.wires.received_bytes
        backhaul = sum(received([next(iter(w.ends)) for w in self.blueprint.backhauls.values()]))
        by_way = {
            way: sum(received([lane.end for lane in lanes]))
            for way, lanes in self.blueprint.lanes.items()
        }
        by_rules = self._counted_before_restarts + self._counted_at(
            self.wiring.keys() - self.stopped_switches
        )
        links: list[LinkBytes] = [
            {"from": a, "to": b, "bytes": by_way[a, b]} for a, b in self.blueprint.shapes
        ]
        return Counters(backhaul, sum(by_way.values()), links=links, **by_rules)

    def _counted_at(self, sites: Iterable[str]) -> Counter[str]:
        replicas = {e.mac for name, e in edges_of(self.wiring).items() if name != self.cluster.hub}
        return counted_by_rules("".join(self._ofctl_at(sites, "dump-flows").values()), replicas)

    def stop_switch(self, site: str) -> None:
        self.flush_counters()
        self._counted_before_restarts += self._counted_at([site])
        self.stopped_switches.add(site)
        self.sandbox.agent.network.stop_switch(self.blueprint.bridges[site])

    def start_switch(self, site: str) -> None:
        """It comes back with empty tables, but for what in-band control starts from."""
        self.sandbox.agent.network.start_switches([self.blueprint.bridges[site]])
        self.stopped_switches.discard(site)

    def restart_switch(self, site: str) -> None:
        self.stop_switch(site)
        self.start_switch(site)

    # Users

    def add_user(self, site: str, shaped: bool = False) -> str:
        """Attach a new user host, and return its name."""
        host = self.blueprint.add_user(site, shaped)
        self.sandbox.agent.network.add_host(host)
        self._enter_cell(host.name, site)
        return host.name

    def address_of(self, user: str) -> str:
        return self.blueprint.users[user].address

    def handover(self, user: str, site: str) -> None:
        """Move a user to another switch, with the same addresses. The controller is not told."""
        self.sandbox.agent.network.move_host(user, self.blueprint.access_port(site))
        self.moved_to[user] = site
        self._enter_cell(user, site)
