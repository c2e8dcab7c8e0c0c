"""Measurements. Each runner writes a page under docs/results."""
