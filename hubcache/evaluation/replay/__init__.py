"""Strategies over request traces, with no packets.

`engine` feeds one strategy through the controller's planner. `routes` says where each fetch goes
and tallies it, and `edges` models what the caches really hold. `sweep_plan` lists the runs of a
comparison, `sweep` runs them on all cores beside the bound of `belady`, and `sweep_results` gathers
them.
"""
