"""Runs hubcache and firewall.py in one os-ken process. os-ken 5 has no `osken-manager`."""

import logging
import os
import signal
from pathlib import Path

from os_ken.base.app_manager import AppManager

os.environ.setdefault("HUBCACHE_CLUSTER", str(Path(__file__).with_name("cluster.yaml")))
logging.basicConfig(format="%(asctime)s %(name)s: %(message)s", level=logging.INFO)
signal.signal(signal.SIGINT, signal.SIG_DFL)  # os-ken cannot stop its listener's thread
AppManager.run_apps(["hubcache.app", "firewall"])
