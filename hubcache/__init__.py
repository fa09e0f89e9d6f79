"""Video cache placement and OpenFlow steering for radio clusters.

The public Python API is what ``hubcache``, ``hubcache.topologies`` and ``hubcache.placement`` list
in ``__all__``. Every other module and name is private.
"""

from hubcache._errors import HubcacheError, InfeasibleError, InputError

__version__ = "0.1.0"
__all__ = ["HubcacheError", "InfeasibleError", "InputError", "__version__"]
