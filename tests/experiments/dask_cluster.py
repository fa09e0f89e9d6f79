"""Dask's own commands, on loopback, with each worker in a folder of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

from hubcache.emulation.testbed.sandbox import wait_until


@contextmanager
def dask_cluster(directory, workers):
    """The scheduler's address, and the workers' processes once all have joined."""
    import distributed

    def start(name, kind, *flags):
        (folder := directory / name).mkdir(parents=True)
        argv = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--host", "127.0.0.1"]
        argv += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *flags]
        log = stack.enter_context((folder / "log").open("w"))
        process = stack.enter_context(subprocess.Popen(argv, cwd=folder, stderr=log))
        stack.callback(process.kill)
        return process

    def address():
        with suppress(OSError, ValueError):
            return json.loads((directory / "scheduler" / "file").read_text())["address"]

    with ExitStack() as stack:
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", "file")
        found = wait_until(address, "the scheduler", 120)
        flags = [found, "--no-nanny", "--nthreads", "1", "--local-directory", "."]
        processes = [start(f"worker{n}", "worker", *flags) for n in range(workers)]
        with distributed.Client(found, set_as_default=False) as client:
            client.wait_for_workers(workers, 120)
        yield found, processes
