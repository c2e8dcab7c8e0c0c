"""Each of NumPyro's distributions on the vector back end: its density, and all its slopes."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from numpyro_frflow.compile.jax_internals import rewritten
from numpyro_frflow.compile.special import shorter_form
from numpyro_frflow.compile.vector import Unsupported

from .vector.support import Traced

CLASSES = {
    name: own
    for name, own in vars(dist).items()
    if inspect.isclass(own) and issubclass(own, dist.Distribution) and own is not dist.Distribution
}
RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
CENSORED = np.array([True, False, True])


class Parameters:
    """Deals out the coordinates of a point, each in the support that is asked for."""

    def __init__(self, x):
        self.x, self.used = x, 0

    def __call__(self, support=constraints.positive, shape=None):
        shape = (3,) * max(support.event_dim, 1) if shape is None else shape
        shape = biject_to(support).inverse_shape(shape)
        start, self.used = self.used, self.used + int(np.prod(shape))
        return biject_to(support)(self.x[start : self.used].reshape(shape))

    def real(self, *shape):
        return self(constraints.real, shape or None)

    def normal(self):
        return dist.Normal(self.real(), self())

    def gamma(self):
        return dist.Gamma(2.5, self())

    def root(self):
        return self(constraints.lower_cholesky)

    def share(self):
        return self(constraints.unit_interval)

    def weights(self):
        return dist.Categorical(self(constraints.simplex))


ARGUMENTS = {
    "CAR": lambda p: (p.real(), p.share()[0], p()[0], RING),
    "CirculantNormal": lambda p: (p.real(), jnp.array([2, 0.5, 0.5]) * p()[0]),
    "Delta": lambda p: (1.0, p.real()),
    "DiscreteUniform": lambda p: (0, 4),
    "DoublyTruncatedPowerLaw": lambda p: (p.real(), p(), 9 + p()),
    "EulerMaruyama": lambda p: (np.arange(3.0), lambda x, t: (-x, 1.0), dist.Normal(p.real()[0])),
    "ExpandedDistribution": lambda p: (p.normal(), (2, 3)),
    "FoldedDistribution": lambda p: (p.normal(),),
    "GaussianCopula": lambda p: (p.normal(), None, p(constraints.corr_cholesky)),
    "GaussianCopulaBeta": lambda p: (2.0, 3.0, None, p(constraints.corr_cholesky)),
    "GaussianRandomWalk": lambda p: (p(), 4),
    "GaussianStateSpace": lambda p: (4, p.real(3, 3), None, None, p.root()),
    "HurdleLogits": lambda p: (dist.Poisson(p()), p.real()),
    "HurdleProbs": lambda p: (dist.Poisson(p()), p.share()),
    "ImproperUniform": lambda p: (constraints.positive_ordered_vector, (), (3,)),
    "Independent": lambda p: (p.normal(), 1),
    "IntervalCensoredDistribution": lambda p: (p.normal(), CENSORED, CENSORED & False),
    "LKJ": lambda p: (3, p()[0]),
    "LKJCholesky": lambda p: (3, p()[0]),
    "LeftCensoredDistribution": lambda p: (p.normal(), CENSORED),
    "LeftTruncatedDistribution": lambda p: (p.normal(), p.real()),
    "LeftTruncatedGamma": lambda p: (p.gamma(), p()),
    "LogUniform": lambda p: (p(), 9 + p()),
    "LowRankMultivariateNormal": lambda p: (p.real(), p.real(3, 2), p()),
    "LowerTruncatedPowerLaw": lambda p: (-1 - p(), p()),
    "MaskedDistribution": lambda p: (p.normal(), CENSORED),
    "MatrixNormal": lambda p: (p.real(3, 3), p.root(), p.root()),
    "MixtureGeneral": lambda p: (p.weights(), [dist.Normal(own) for own in p.real()]),
    "MixtureSameFamily": lambda p: (p.weights(), p.normal()),
    "MultivariateNormal": lambda p: (p.real(), p(constraints.positive_definite)),
    "MultivariateStudentT": lambda p: (p()[0], p.real(), p.root()),
    "RightCensoredDistribution": lambda p: (dist.Weibull(p(), p()), CENSORED),
    "RightTruncatedDistribution": lambda p: (dist.Logistic(p.real(), p()), p.real()),
    "RightTruncatedGamma": lambda p: (p.gamma(), p()),
    "SineBivariateVonMises": lambda p: (p.real(), p.real(), p(), p(), p.real() / 9),
    "SineSkewed": lambda p: (dist.VonMises(p.real(), p()).to_event(1), p.share() / 4),
    "TransformedDistribution": lambda p: (p.normal(), dist.transforms.SoftplusTransform()),
    "TwoSidedTruncatedDistribution": lambda p: (dist.Cauchy(p.real(), p()), -p(), p()),
    "TwoSidedTruncatedGamma": lambda p: (p.gamma(), p(), 9 + p()),
    "Uniform": lambda p: (-p(), p()),
    "ZeroInflatedLogits": lambda p: (dist.NegativeBinomial2(p(), p()), p.real()),
    "ZeroInflatedProbs": lambda p: (dist.Poisson(p()), p.share()),
    "ZeroSumNormal": lambda p: (p()[0], (3, 4)),
    **dict.fromkeys(
        ("Wishart", "WishartCholesky", "InverseWishart", "InverseWishartCholesky"),
        lambda p: (3 + p()[0], p(constraints.positive_definite)),
    ),
}
# This goes to XLA, for the reason that is given.
UNCOVERED = {"CirculantNormal": "fft"}


def build(name, p):
    if name in ARGUMENTS:
        return CLASSES[name](*ARGUMENTS[name](p))
    supports = CLASSES[name].arg_constraints
    names = [own for own in inspect.signature(CLASSES[name]).parameters if own in supports]
    return CLASSES[name](**{n: 4 if supports[n].is_discrete else p(supports[n]) for n in names})


def value_of(law, p):
    shape, support = law.shape(), law.support
    if isinstance(law, dist.IntervalCensoredDistribution):
        return p(constraints.ordered_vector, (3, 2))
    if isinstance(law, dist.ProjectedNormal):
        return (own := p.real(*shape)) / jnp.linalg.norm(own)
    if support.is_discrete or isinstance(law, dist.Delta):
        return np.resize([1, 0, 3] if support.event_dim else [1, 0, 1], shape)
    return p(support, shape)


@pytest.mark.thorough
@pytest.mark.parametrize("name", sorted(CLASSES))
def test_a_distribution(name):
    def log_density(x):
        law = build(name, p := Parameters(x))
        return law.log_prob(value_of(law, p)).sum()

    points = np.random.default_rng(0).uniform(-1, 1, (5, 48))
    traced = Traced(jax.value_and_grad(rewritten(log_density, shorter_form)), [], [points])
    if name in UNCOVERED:
        with pytest.raises(Unsupported, match=UNCOVERED[name]):
            traced.translation()
        return
    for found, expected in zip(traced.in_lanes(), traced.by_xla(), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, 1e-8, 1e-9)
