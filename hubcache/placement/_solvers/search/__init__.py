"""Local search over placements, for any cost that is a sum over videos.

A `gain_table` prices every single change under one of the `objectives`. `start` makes a first
placement, and `descent` repeats the steps of `restock`, `regroup` and `chains` while they pay.
Arrays here are indexed [video, site], so that one video's numbers lie together.
"""
