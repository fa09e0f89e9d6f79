"""Keeps each switch's tables as they are declared.

A `switch` holds the connection and what the switch has refused, and its `reconciler` sends only
the difference from what the switch holds. The `audit` finds what others have changed, and
`features` names what a switch lacks. `load` turns a port's counter into a rate.
"""
