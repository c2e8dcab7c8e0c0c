"""A NumPyro model at one point: its arguments, its sites and its density."""
