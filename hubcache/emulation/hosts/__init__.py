"""The programs that run in a testbed's hosts, and know nothing of hubcache.

`origin` serves the videos. Each user's host runs a player, which is given a `job` and prints
`records` of what it fetched and of what its `screen` showed. The built-in `player` has no picture:
it fetches with `client` and adapts by the rules of `abr`. `browser` runs a real player in Chromium,
on the files in `page`, and `observer` turns what that page sees into the same records. A testbed
runs dozens of players, so they need only the standard library.
"""
