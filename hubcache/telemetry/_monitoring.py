"""The shipped Prometheus configuration, alert rules and Grafana dashboard."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

MONITORING = Path(__file__).with_name("monitoring")
_CONTROLLER_INTERVAL_S = 2


def prometheus_config(
    api_url: str, interval_s: int, static_configs: Sequence[Mapping[str, Any]] = ()
) -> dict[str, Any]:
    """The shipped configuration, pointed at one controller. It can be saved in any directory.

    `static_configs` are targets that the controller does not know of.
    """
    config: dict[str, Any] = yaml.safe_load((MONITORING / "prometheus.yml").read_text())
    interval = f"{interval_s}s"
    config["global"] |= {"scrape_interval": interval, "evaluation_interval": interval}
    config["rule_files"] = [str(MONITORING / name) for name in config["rule_files"]]
    discovery = config["scrape_configs"][0]["http_sd_configs"][0]
    discovery |= {"url": f"{api_url}/v1/targets", "refresh_interval": interval}
    config["scrape_configs"][0]["static_configs"] = list(static_configs)
    if interval_s <= _CONTROLLER_INTERVAL_S:
        del config["scrape_configs"][0]["relabel_configs"]
    return config
