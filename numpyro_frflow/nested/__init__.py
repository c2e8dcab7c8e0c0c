"""The nested flow: a mixture over a few hubs, and a sparse Gaussian over the field given them."""
