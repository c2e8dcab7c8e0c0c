"""Importance weights: they steer the search for a density, and they correct and judge it."""
