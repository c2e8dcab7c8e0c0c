"""Each rule integrates the polynomials of its degree exactly."""

import itertools

import numpy as np
import pytest
from scipy import stats

from numpyro_frflow import Antithetic, GaussHermite, Stroud
from numpyro_frflow.flow.quadrature import latin_noise

RULES = [(GaussHermite(p), d) for p in (2, 3, 4) for d in (1, 3)]
RULES += [(Stroud(), d) for d in (1, 2, 3, 6, 12)] + [(Antithetic(8), d) for d in (1, 7)]


def moment_errors(rule, degree):
    dim = rule.nodes.shape[1]
    moments = [stats.norm.moment(order) for order in range(degree + 1)]
    for axes in itertools.combinations_with_replacement(range(dim), degree):
        powers = np.bincount(np.array(axes, int), minlength=dim)
        exact = np.prod([moments[power] for power in powers])
        yield abs(rule.weights @ np.prod(rule.nodes**powers, axis=1) - exact)


@pytest.mark.parametrize(("quadrature", "dim"), RULES, ids=str)
def test_a_rule_is_exact_to_its_degree_and_no_further(quadrature, dim):
    rule = quadrature.rule(dim)
    assert len(rule.nodes) == quadrature.size(dim)
    assert (rule.weights > 0).all()
    for candidate in (rule, rule.rotated(np.random.default_rng(1))):
        for degree in range(quadrature.degree + 1):
            assert max(moment_errors(candidate, degree)) < 1e-10
    assert any(error > 1e-3 for error in moment_errors(rule, quadrature.degree + 1))


def test_the_rules_for_high_dimension_grow_polynomially():
    assert Stroud().size(100) < 8 * 100**2
    assert Antithetic(8).size(1000) == 2002


def test_a_rule_past_a_million_nodes_is_refused():
    with pytest.raises(ValueError, match=r"quadrature=.*1,000,000 nodes.*Antithetic"):
        GaussHermite(4).rule(10)


def test_latin_noise_has_exact_rows_and_exact_tails():
    noise = latin_noise(np.random.default_rng(0), (1000, 2000))
    assert set((noise < stats.norm.ppf(0.025)).sum(0)) == {25}
    assert stats.kstest(noise[0], stats.norm.cdf).pvalue > 1e-3
    assert stats.kstest((noise**2).sum(1), stats.chi2(2000).cdf).pvalue > 1e-3
