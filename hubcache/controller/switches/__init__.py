"""Keeps each switch's tables as they are declared.

A `switch` holds the connection and what the switch has refused, and its `reconciler` sends only
the difference from what the switch holds. `load` turns a port's counter into a rate.
"""
