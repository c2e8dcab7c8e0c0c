"""Turn a density into draws from the posterior."""
