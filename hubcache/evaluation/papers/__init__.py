"""The experiments of `hubcache reproduce`.

Each paper has a module that draws its figures and checks its claims, with the help of `figures`.
Where it needs Monte-Carlo runs, those are in the module beside it that ends in `_runs`.
"""
