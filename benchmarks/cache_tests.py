"""How many tests of the public cache-tests suite a lone edge passes, with default settings.

Needs node and npm. The suite is installed in a temporary folder, unless a folder that holds a
checkout of it, with its packages, is given. Everything runs on loopback, in about a minute.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hubcache.cli._output import note, print_table

PACKAGE = "http-cache-tests"
TARGETS = {"required": 140, "optimal": 65}

# The suite's server names no address, and would listen on all of them.
LOOPBACK_ONLY = """
const { Server } = require('net'), listen = Server.prototype.listen
Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }
"""
LIST_TESTS = """
import('./tests/index.mjs').then(m => console.log(JSON.stringify(m.default.flatMap(s => s.tests))))
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def serving(command: list[str], **options: Any) -> Iterator[None]:
    """Both servers print a line once they listen."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            if not process.stdout or not process.stdout.readline():
                sys.exit(f"{' '.join(command)} did not start")
            yield
        finally:
            process.terminate()


def run_suite(suite: Path, folder: Path) -> dict[str, Any]:
    engine = suite / "test-engine" if (suite / "test-engine").is_dir() else suite
    origin_port, listen = free_port(), f"127.0.0.1:{free_port()}"
    origin = {"url": f"http://{listen}", "upstream": f"http://127.0.0.1:{origin_port}"}
    cluster: dict[str, Any] = {
        "hub": "r0",
        "sites": [{"name": "r0", "cache": "100 MB"}],
        "origins": [origin],
    }
    cluster["controller"] = {"socket": str(folder / "no-controller")}
    (folder / "cluster.json").write_text(json.dumps(cluster))
    (folder / "loopback.cjs").write_text(LOOPBACK_ONLY)
    env = os.environ | {
        "npm_config_protocol": "http",
        "npm_config_port": str(origin_port),
        "npm_config_pidfile": str(folder / "server.pid"),
        "npm_config_base": f"http://{listen}",
        "npm_package_config_id": "",
    }
    server = ["node", "-r", str(folder / "loopback.cjs"), str(engine / "server/server.mjs")]
    edge = [sys.executable, "-m", "hubcache", "edge", str(folder / "cluster.json"), "--site", "r0"]
    edge += ["--listen", listen, "--directory", str(folder / "cache"), "--json"]
    with serving(server, cwd=suite, env=env), serving(edge):
        client = ["node", "--no-warnings", str(engine / "cli.mjs")]
        return dict(json.loads(subprocess.check_output(client, cwd=suite, env=env, timeout=300)))


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        suite = Path(sys.argv[1]).resolve() if sys.argv[1:] else folder / "node_modules" / PACKAGE
        if not sys.argv[1:]:
            install = ["npm", "install", "--silent", "--ignore-scripts", "--prefix", name, PACKAGE]
            subprocess.run(install, check=True)
        note(f"{PACKAGE} {json.loads((suite / 'package.json').read_text())['version']}")
        listed = json.loads(subprocess.check_output(["node", "-e", LIST_TESTS], cwd=suite))
        results = run_suite(suite, folder)
    tests = {test["id"]: test for test in listed if test["id"] in results}

    def failure(name: str) -> str:
        """As the suite's own pages count: a test passes only if those that it builds on do."""
        for needed in tests[name].get("depends_on", ()):
            if needed not in tests or failure(needed):
                return f"needs {needed}"
        return "" if results[name] is True else str(results[name][1])[:90]

    counts, failures, met = [], [], True
    for kind, target in TARGETS.items():
        names = [name for name, test in tests.items() if test.get("kind", "required") == kind]
        failed = [(kind, name, why) for name in names if (why := failure(name))]
        counts.append((kind, str(len(names) - len(failed)), str(len(names)), str(target)))
        failures += failed
        met &= len(names) - len(failed) >= target
    print_table("Failed", ("KIND", "TEST", "WHY"), failures)
    print_table("Passed", ("KIND", "PASSED", "OF", "TARGET"), counts)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
