"""What people and Prometheus see of a running cluster.

`_controller_metrics` and `_edge_metrics` define the metrics. `_map` serves the page in `map`, which
polls the controller's API, and `_monitoring` locates the alert rules and the dashboard.
"""

__all__: list[str] = []
