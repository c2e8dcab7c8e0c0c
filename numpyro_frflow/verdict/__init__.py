"""Judge the draws: whether to trust them, and if not, where they fail and what to try."""
