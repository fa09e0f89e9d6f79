"""Trace replay, the papers' experiments, reports and plots."""

__all__: list[str] = []
