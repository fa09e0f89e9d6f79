"""The programs that run in a testbed's hosts, and know nothing of hubcache.

`origin` serves the videos, and each user's `player` fetches them and prints what it experienced.
"""
