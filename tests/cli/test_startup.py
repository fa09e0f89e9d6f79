"""What each command and each package may import, and what a wheel holds."""

import ast
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "hubcache"

HEAVY = {
    *("aiohttp", "highspy", "m3u8", "matplotlib", "mininet", "networkx", "numpy", "os_ken"),
    *("cryptography", "prometheus_client", "pydantic", "scipy", "topohub", "uvloop", "yaml"),
    *("distributed", "openpyxl", "pyarrow", "zstandard"),
}
# The packages that each one may import, besides the private modules at the top.
BELOW = {
    "topologies": set(),
    "telemetry": set(),
    "placement": {"topologies"},
    "edge": {"topologies", "telemetry"},
    "controller": {"topologies", "telemetry", "placement"},
    "evaluation": {"topologies", "telemetry", "placement", "controller"},
    "emulation": {"topologies", "telemetry", "placement", "controller", "edge", "evaluation"},
}
BELOW["experiments"] = set(BELOW) - {"controller", "edge"}
BELOW["cli"] = set(BELOW)
# Within a package, a folder imports only those before it. "." is the package's own modules.
FOLDERS = {
    "controller": ["openflow", "switches", "users", "network", "content", ".", "server"],
    "edge": ["http", "storage", "video", "fetch", "control", "."],
    "placement": [".", "_analytic", "_solvers", "_adaptive", "_strategies"],
    "evaluation": [".", "traces", "replay", "papers", "report"],
    "emulation": ["hosts", "agent", "radio", "scenario", "testbed", "."],
}

# Runs the command without Mininet and os-ken, and then names the modules that it loaded.
LAUNCHER = """
import atexit, json, sys
sys.modules.update(mininet=None, os_ken=None)
loaded = lambda: [name for name, module in sys.modules.items() if module]
atexit.register(lambda: print(json.dumps(loaded()), file=sys.stderr))
from hubcache.cli._main import main
main()
"""
# Gives up root but keeps the right to read, since Python may live in root's home.
UNPRIVILEGED = [
    *("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
]


def launch(*arguments, cwd=None):
    """The command's output, and the modules that it loaded."""
    user = UNPRIVILEGED if sys.platform == "linux" and os.geteuid() == 0 else []
    argv = [*user, sys.executable, "-c", LAUNCHER, *arguments]
    done = subprocess.run(argv, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout, set(json.loads(done.stderr.splitlines()[-1]))


def test_help_imports_no_heavy_library():
    output, modules = launch("--help")
    assert "solve" in output
    assert modules & HEAVY == set()


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("solve cluster.yaml", "placement"),
        ("plan redundancy --sites 6 --cache 50 --files 500 --zipf 0.8 --cost-ratio 4", "cost"),
        ("plan hierarchy --budget 900", "capacity"),
        ("replay cluster.yaml trace.csv --strategy lru", "runs"),
    ],
)
def test_offline_commands_need_neither_root_nor_mininet_nor_os_ken(tmp_path, command, key):
    shutil.copy(PACKAGE / "cli" / "starter" / "cluster.yaml", tmp_path)
    (tmp_path / "trace.csv").write_text("time,site,video,size\n0,r1,a,500000\n1,r3,a,500000\n")
    for path in (tmp_path, *tmp_path.iterdir()):
        path.chmod(0o755)
    output, modules = launch(*command.split(), "--json", cwd=tmp_path)
    assert json.loads(output)[key]
    assert "hubcache.emulation" not in modules


@pytest.fixture(scope="module")
def imports():
    """Pairs of a source file and a dotted name that it imports, inside a function or not."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        source = path.relative_to(PACKAGE)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found |= {(source, alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{source} has a relative import"
                found |= {(source, f"{node.module}.{alias.name}") for alias in node.names}
    return found


def test_imports_point_one_way(imports):
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(BELOW)
    wrong = []
    for source, name in imports:
        own, (top, _, rest) = source.parts[0], name.partition(".")
        other = rest.partition(".")[0]
        entries = {
            "__main__.py": {"cli"},
            "app.py": {"controller"},
            "testbed.py": {"emulation", "placement"},
        }
        allowed = entries.get(own) or {own, *BELOW.get(own, ())}
        if top == "hubcache" and other in BELOW and other not in allowed:
            wrong.append(f"{source} imports {name}")
    assert wrong == []


def test_folders_import_in_their_order(imports):
    def place(package, name):
        order = FOLDERS[package]
        return order.index(name if (PACKAGE / package / name).is_dir() else ".")

    wrong = {
        f"{source} imports {'.'.join(parts[:3])}"
        for source, name in imports
        if (package := source.parts[0]) in FOLDERS
        and (parts := name.split("."))[:2] == ["hubcache", package]
        and place(package, parts[2]) > place(package, source.parts[1])
    }
    # The registry only lists that folder.
    assert wrong == {"placement/_registry.py imports hubcache.placement._strategies"}


def test_the_manual_gives_the_folders_in_that_order():
    manual = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for package, order in FOLDERS.items():
        found = {path.parent.name for path in (PACKAGE / package).glob("*/__init__.py")}
        assert found <= set(order)
        listed = ", ".join("its own modules" if name == "." else f"`{name}`" for name in order)
        assert f"| `{package}` | {listed} |" in manual


def test_each_folder_is_small_and_says_what_it_does():
    for opening in PACKAGE.rglob("__init__.py"):
        modules = set(opening.parent.glob("*.py")) - {opening}
        assert len(modules) <= 16 or opening.parent.name == "_commands", opening.parent
        assert "\n\n" in ast.get_docstring(ast.parse(opening.read_bytes())), opening


def test_libraries_stay_in_their_packages(imports):
    def users(library):
        return {source for source, name in imports if name.partition(".")[0] == library}

    assert {source.parts[0] for source in users("mininet")} == {"emulation"}
    assert users("os_ken") == {
        Path("controller/openflow/app.py"),
        Path("controller/openflow/codec.py"),
    }
    for library in ("numpy", "networkx"):
        assert {source.parts[0] for source in users(library)}.isdisjoint({"edge", "telemetry"})


def test_a_wheel_holds_every_file_of_the_package(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        f"--directory={tmp_path}",
    ]
    subprocess.run(build, cwd=ROOT, capture_output=True, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = (p for p in PACKAGE.rglob("*") if p.is_file() and "__pycache__" not in p.parts)
    assert shipped == {path.relative_to(ROOT).as_posix() for path in files}
    assert "hubcache/telemetry/map/index.html" in shipped
