"""Video cache placement and OpenFlow steering for radio clusters.

The public Python API is what ``hubcache`` and its modules ``topologies``, ``placement``,
``experiments``, ``testbed`` and ``app`` list in ``__all__``. Everything else is private.
"""

from hubcache._errors import HubcacheError, InfeasibleError, InputError

__version__ = "0.1.0"
__all__ = ["HubcacheError", "InfeasibleError", "InputError", "__version__"]
