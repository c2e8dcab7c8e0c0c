"""The nested fit: a mixture over a few hyperparameters, and a latent field given them.

It follows INLA (Rue, Martino and Chopin, 2009), with the Gaussian flow in place of Laplace's
approximation to the field.
"""
