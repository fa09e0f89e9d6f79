"""The cache at each site: store, HTTP server, manifests and prefetch."""

__all__: list[str] = []
