"""Find a density: where to start, when to stop, and what to add while that pays."""
