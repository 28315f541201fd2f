"""The state of a private table: every user's net totals, with no bounds and no noise."""
