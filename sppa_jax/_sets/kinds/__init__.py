"""A module for each kind of set. `Geometry` merges them."""
