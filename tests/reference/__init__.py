"""Answers to hold femcache against, from code that shares nothing with it.

A case here is the plain tables of a case file. `exact` answers the `lq` game, and `solver` any
packaged game by finite differences, which `limits` extrapolates to cells of no size.
"""
