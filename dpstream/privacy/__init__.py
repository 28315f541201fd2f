"""The trusted core: all that decides how much noise a release gets, and whether it may be made at all.

Read it in this order: `_terms` (what the user asked for), `_design` (the sketch's size and the mechanism that
follow), `_mechanisms` (each with its proof), `_noise` (the samplers), `_budget` and `_ledger` (what may be
spent), and `_publisher` (the single output point). The public names are in `dpstream`.
"""
