"""The posterior over all families.

`sampling` is the way in. It builds the `prior` and the `target`, and lays a `mixture` over the
`modes`. `integration` then weighs its draws (`importance`) and refits it, or moves them
(`tempering`), until they pass its checks.
"""
