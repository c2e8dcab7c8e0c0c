"""The nested flow: a mixture over a few hyperparameters, and a sparse Gaussian over the field given
them.
"""
