"""Markov chains that start from a fit, and go on to learn the posterior's geometry."""
