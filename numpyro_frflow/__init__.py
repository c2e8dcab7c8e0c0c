"""Bayesian inference for NumPyro models by Fisher-Rao flow."""

from .errors import FRFlowWarning
from .extras.mcmc import MCMC
from .flow.particles import daum_huang_flow, fisher_rao_flow
from .flow.quadrature import Antithetic, GaussHermite, Stroud
from .flow.transforms import Planar, Radial, Triangular
from .frflow import FRFlow

__all__ = [
    "MCMC",
    "Antithetic",
    "FRFlow",
    "FRFlowWarning",
    "GaussHermite",
    "Planar",
    "Radial",
    "Stroud",
    "Triangular",
    "daum_huang_flow",
    "fisher_rao_flow",
]
