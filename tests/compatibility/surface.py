"""Lists what programs can rely on, a line for each name. Run it to add to `released.txt`.

It uses hubcache only as those programs do, so that it runs on any release.
"""

import asyncio
import importlib.util
import inspect
import json
import re
import subprocess
import sys
import tempfile
import typing
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path

import aiohttp
import pydantic
import typer.main
from prometheus_client.parser import text_string_to_metric_families

HERE = Path(__file__).parent
RELEASED = HERE / "released.txt"
COMMANDS = [
    "init fresh",
    "doctor",
    "topology check cluster.yaml",
    "topology generate tree --output tree.yaml",
    "topology import links.csv --output imported.yaml",
    "topology draw cluster.yaml --output cluster.svg",
    "solve cluster.yaml --strategy crcbp",
    "plan redundancy --sites 6 --cache 50 --files 500 --zipf 0.8 --cost-ratio 4",
    "plan hierarchy --budget 900",
    "trace generate cluster.yaml --requests 500 --output trace.csv",
    "replay cluster.yaml trace.csv --strategy lru",
    "manifest playlist.m3u8",
]
VIDEO = "http://video.example/a.m3u8"
UNIT = {
    "key": f"{VIDEO}#0/0",
    "video": VIDEO,
    "rendition": "0",
    "segments": [{"url": "http://video.example/0.ts"}],
    "size_bytes": 1000,
}
REQUESTS = [
    ("PUT", "/v1/users/10.1.0.7", {"site": "r1", "port": 20, "mac": "02:00:00:00:00:07"}),
    ("PUT", "/v1/links/r0/r1", {"rate_mbps": 5}),
    ("GET", "/v1/status", None),
    ("GET", "/v1/placement?limit=5", None),
    ("GET", f"/v1/routes?video={VIDEO}", None),
    ("GET", "/v1/flows?site=r1&table=steer", None),
    ("GET", f"/v1/explain?user=r1&url={VIDEO}", None),
    ("GET", "/v1/targets", None),
    ("POST", "/v1/purge", {"prefix": "http://video.example/b"}),
    ("DELETE", "/v1/users/10.1.0.7", None),
]


def keys(prefix, value):
    """Every path through a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix}.{key}"
            yield from keys(f"{prefix}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(f"{prefix}[]", inner)


def _signature(name, function):
    """A call that worked still works if each of these lines still holds."""
    parameters = inspect.signature(function).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    yield f"python {name} needs ({', '.join(needed)})"
    for index, parameter in enumerate(parameters):
        at = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"at {index}"
        simple = isinstance(parameter.default, str | int | float | None)
        yield f"python {name} takes {parameter.name} {at}" + f" = {parameter.default!r}" * simple


def _models_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _models_in(inner)


def _class(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("hubcache")]
    for member in {
        key for base in own for key in vars(base) if not key.startswith(("_", "model_"))
    }:
        yield f"python {name}.{member}"
        if inspect.isroutine(value := getattr(kind, member, None)):
            yield from _signature(f"{name}.{member}", value)
    if issubclass(kind, pydantic.BaseModel):
        for key, field in kind.model_fields.items():
            yield f"python {name}.{key}" + " is optional" * (not field.is_required())
            for inner in _models_in(field.annotation):
                yield from _class(f"{name}.{key}", inner)
    elif issubclass(kind, Exception):
        yield from (f"python {name} is a {base.__name__}" for base in own[1:])
    else:
        yield from _signature(name, kind)


def python_names():
    later = [f"hubcache.{name}" for name in ("app", "experiments", "testbed")]
    for package in (
        "hubcache",
        *filter(importlib.util.find_spec, later),
        "hubcache.topologies",
        "hubcache.placement",
    ):
        module = importlib.import_module(package)
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            yield f"python {path}"
            if inspect.isclass(value):
                yield from _class(path, value)
            elif callable(value):
                yield from _signature(path, value)
    yield from (f"strategy {name}" for name in module.strategy_names())


def flags():
    def of(path, command):
        yield f"command {path}"
        for name, inner in getattr(command, "commands", {}).items():
            yield from of(f"{path} {name}", inner)
        for index, argument in enumerate(p for p in command.params if p.opts[0][0] != "-"):
            yield f"command {path} argument {index}" + " is optional" * (not argument.required)
        for option in (p for p in command.params if p.opts[0][0] == "-"):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"command {path} {flag}" + " is optional" * (not option.required)

    (script,) = entry_points(group="console_scripts", name="hubcache")
    app = importlib.import_module(script.module)._build()
    return of("hubcache", typer.main.get_command(app))


def _argv(command):
    return [sys.executable, "-P", "-m", "hubcache", *command.split(), "--json"]


def _prepare(directory):
    (directory / "cluster.yaml").write_bytes((HERE / "version-1" / "cluster.yaml").read_bytes())
    (directory / "links.csv").write_text("from,to,delay_ms\na,b,1\nb,c,2\n")
    (directory / "playlist.m3u8").write_text("#EXTM3U\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n")


def results(directory):
    _prepare(directory)
    for command in COMMANDS:
        done = subprocess.run(_argv(command), cwd=directory, capture_output=True, check=False)
        result = json.loads(done.stdout)
        assert "error" not in result, result
        name = re.match(r"(topology|plan|trace)? ?\w+", command)[0]
        yield from keys(f"json {name}: ", result)


@contextmanager
def _serving(command, directory):
    with subprocess.Popen(_argv(command), cwd=directory, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())
        finally:
            process.kill()


async def _edge(session, site):
    """Speaks version 1 of the control channel, and holds one unit at r3."""
    async with session.ws_connect(f"/v1/channel?site={site}") as channel:
        holding = {"type": "holding", "unit": UNIT, "whole": True, "pinned": True}
        await channel.send_json([*[holding] * (site == "r3"), {"type": "hello", "protocol": 1}])
        beat = {"type": "heartbeat", "used_bytes": 0, "requests": {}, "fetch_seconds": 0}
        while True:
            await channel.send_json([beat])
            try:
                orders = await channel.receive_json(timeout=0.3)
            except TimeoutError:
                continue
            await channel.send_json([{"type": "reply", "id": o["id"]} for o in orders if "id" in o])


async def _ask(api, edge_metrics):
    lines = []
    async with aiohttp.ClientSession(f"http://{api}", raise_for_status=True) as session:
        edges = [asyncio.create_task(_edge(session, f"r{n}")) for n in range(4)]
        async with asyncio.timeout(60):
            while not (await (await session.get("/v1/status")).json())["sites"][1][
                "steering_rules"
            ]:
                await asyncio.sleep(0.05)
        for method, route, body in REQUESTS:
            reply = await session.request(method, route, json=body)
            lines += [
                f"route {method} {route}",
                *keys(f"route {method} {route}: ", await reply.json()),
            ]
        for route in ("/", "/v1/edges/r1/metrics", "/metrics"):
            text = await (await session.get(route)).text()
            lines.append(f"route GET {route}")
        for edge in edges:
            edge.cancel()
        await asyncio.wait(edges)
    async with aiohttp.request("GET", f"http://{edge_metrics}/metrics") as reply:
        text += await reply.text()
    for family in text_string_to_metric_families(text):
        if family.name.startswith("hubcache"):
            lines.append(f"metric {family.name} is a {family.type}")
            for sample in family.samples:
                labels = ",".join(f"{k}={v}" for k, v in sorted(sample.labels.items()) if k != "le")
                lines.append(f"metric {sample.name}{{{labels}}}")
    return lines


def services(directory):
    _prepare(directory)
    with _serving("controller cluster.yaml", directory) as controller:
        site = {"name": "r0", "edge": {"metrics": "127.0.0.1:0", "directory": "cache"}}
        lone = {"hub": "r0", "sites": [site], "origins": [{"url": "http://video.example"}]}
        lone["controller"] = {"socket": "nobody.sock"}
        (directory / "lone.json").write_text(json.dumps(lone))
        with _serving("edge lone.json --site r0 --listen 127.0.0.1:0", directory) as edge:
            yield from keys("json controller: ", controller)
            yield from keys("json edge: ", edge)
            yield from asyncio.run(_ask(controller["api"], edge["metrics"]))


def released(*prefixes):
    lines = RELEASED.read_text(encoding="utf-8").splitlines()
    return {line for line in lines if line.startswith(prefixes)}


def offline_surface(directory):
    return {*python_names(), *flags(), *results(directory), *services(directory)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = released("") | offline_surface(Path(scratch))
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(surface)), encoding="utf-8")
