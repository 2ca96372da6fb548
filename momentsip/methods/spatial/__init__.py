"""Spatial branch and bound: the `tree`, and the rule by which it is a `partner` of other methods."""
