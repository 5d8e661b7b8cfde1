"""The posterior over all families.

`sampling` is the way in. It builds the `target`, which is the prior times the likelihood, and lays
a `mixture` over the `modes`. `integration` then weighs its draws and refits it, or moves them
(`tempering`), until they pass its checks.
"""
