"""`python -m tests.stock_kernel [PYTEST ARGUMENTS]` runs tests on Debian's own kernel, in QEMU.

Without a path among the arguments, it runs the link tests and this folder's `in_guest.py`.
"""

import compileall
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

from hubcache import HubcacheError
from hubcache.emulation.scenario.media import cache_directory, encode
from hubcache.emulation.scenario.scenario import load_scenario
from hubcache.emulation.testbed.requirements import packages, system_path
from tests.stock_kernel.guest import SCENARIO, run_in_guest
from tests.stock_kernel.kernel import stock_kernel

ROOT = Path(__file__).resolve().parents[2]
# The tests without root come first, while no module has been loaded for them.
TESTS = "tests/stock_kernel/in_guest.py tests/testbed/test_links*.py"
SOURCES = [ROOT / name for name in ("hubcache", "tests", "benchmarks")]


def check_machine():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise HubcacheError("the guest runs this machine's programs, so it needs Linux on x86-64")
    if missing := [p.name for p in packages() if p.purpose == "guest" and not p.installed]:
        raise HubcacheError(f"`./run test --stock-kernel` installs {', '.join(missing)}")


def prepare(pytest):
    """Do here what would be slow in the guest: encode, compile, and find bad arguments."""
    encode(load_scenario(str(SCENARIO)).catalogue)  # the link tests have the same videos
    for folder in SOURCES:
        compileall.compile_dir(folder, quiet=2)
    # Collecting saves the bytecode of the tests, with their assertions rewritten.
    argv = ["env", "-u", "PYTHONDONTWRITEBYTECODE", *pytest, "--collect-only"]
    done = subprocess.run(argv, cwd=ROOT, capture_output=True, text=True, check=False)
    if done.returncode:
        raise HubcacheError(f"pytest could not collect the tests:\n{done.stdout}{done.stderr}")


def main(arguments):
    os.environ["PATH"] = system_path()
    check_machine()
    prefix = Path(sys.prefix).resolve()
    python = prefix / "bin" / Path(sys.executable).name
    pytest = [str(python), "-m", "pytest", "-p", "tests.stock_kernel.plugin"]
    pytest += ["-o", f"testpaths={TESTS}", *arguments]
    prepare(pytest)
    kernel = stock_kernel()
    cache = cache_directory().parents[1].resolve()
    environment = [f"XDG_CACHE_HOME={cache}", f"PYTHONPATH={ROOT}", "HOME=/root", "LANG=C.UTF-8"]
    # CI makes a testbed that cannot start a failure, and not a skip.
    environment += ["CI=true", "OPENBLAS_NUM_THREADS=1"]
    folders = [ROOT, ROOT.parent / "shared", prefix, Path(sys.base_prefix), cache / "hubcache"]
    print(f"Booting Linux {kernel.release}", file=sys.stderr)
    started = time.monotonic()
    status = run_in_guest(kernel, ["env", *environment, *pytest], ROOT, folders, SOURCES)
    print(f"The guest ran for {time.monotonic() - started:.0f} s", file=sys.stderr)
    return status


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except HubcacheError as error:
        sys.exit(f"stock kernel: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
