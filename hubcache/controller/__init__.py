"""The hub: state, planning loop, flow compiler, the OpenFlow app and the HTTP API."""

__all__: list[str] = []
