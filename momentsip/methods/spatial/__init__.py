"""Spatial branch and bound: the `tree`, and how it is the `partner` of other methods."""
