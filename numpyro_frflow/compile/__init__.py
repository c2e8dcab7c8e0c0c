"""Rewrites of a traced model, and what they find out about it."""
