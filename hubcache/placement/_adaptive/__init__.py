"""The parts of the `adaptive` strategy: a forecast, the worth of replicas, and moves."""
