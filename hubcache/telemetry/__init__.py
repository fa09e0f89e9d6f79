"""Prometheus metrics, alert rules, the dashboard and the live map."""

__all__: list[str] = []
