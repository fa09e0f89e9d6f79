"""The built-in strategies.

The registry lists this folder, so each module is one strategy, named as its file and exported as
`STRATEGY`. What several of them need lives outside it.
"""
