"""Policy: find a density, turn it into draws, and judge those."""
