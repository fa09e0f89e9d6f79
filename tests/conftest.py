import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Third-party samples, which live beside the checkout and are not part of it."""
    path = Path(__file__).parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the third-party sample data is not here")
    return path


class Cli:
    """Runs the real command in a process of its own."""

    def __call__(self, *args, **options):
        command = [sys.executable, "-m", "hubcache", *map(str, args)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    def json(self, *args, **options):
        done = self(*args, "--json", **options)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def error(self, *args, **options):
        """The message for bad input, which must come with status 2 and no traceback."""
        done = self(*args, **options)
        assert done.returncode == 2, done.stderr
        assert "Traceback" not in done.stderr
        return done.stderr


@pytest.fixture(scope="session")
def cli():
    return Cli()
