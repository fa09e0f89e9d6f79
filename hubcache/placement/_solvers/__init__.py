"""The optimisers behind `crcbp` and `nearest`.

`feasibility` explains why a problem has no answer. `assignment` solves CRCBP, by `min_cost_flow`
where sizes are equal, and `nearest_search` minimises total delay. Both fall back on the local
`search`, from the last solution in `warm_start`. `programs` states the same problems as integer
programs, for proofs and bounds, which `highs` passes to the solver in `highs_run`.
`congestion` uses both kinds to minimise the load on the busiest link.
"""
