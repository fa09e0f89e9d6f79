"""The Mininet testbed: network, origin, players and scenarios."""

__all__: list[str] = []
