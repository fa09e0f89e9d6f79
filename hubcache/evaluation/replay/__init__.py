"""Strategies over request traces, with no packets.

`engine` feeds one strategy through the controller's planner. `routes` says where each fetch goes
and tallies it, `traffic` turns the tallies into link loads, and `edges` models what the caches
really hold. `sweep_plan` lists the runs of a comparison, with their `options`. `sweep` performs
them beside the `baselines` and the bound of `belady`, and `sweep_results` makes rows. `capacity`
repeats a sweep to find how much demand each strategy can carry.
"""
