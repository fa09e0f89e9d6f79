"""The papers' closed-form models, for `hubcache plan` and the strategies.

`redundancy` finds how much of each cache should be the same everywhere. `hetnet` turns a two-tier
radio network into the `load_limits` from which `hierarchy` splits a cache budget, and `densities`
searches over the number of cells. All take their popularity from `zipf`.
"""
