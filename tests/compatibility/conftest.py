from tests.edge.conftest import rig  # noqa: F401
