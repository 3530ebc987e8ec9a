"""A module for each kind of set. `Geometry` merges them.

Intervals and second-order cones, of any sizes, are computed on the whole vector. Every other kind
is a `base.Kind`, which holds a group of equal blocks.
"""
