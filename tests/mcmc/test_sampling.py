"""A run goes on until each mean, sd and 95% bound is precise, on chains of known laws."""

import itertools

import numpy as np
import pytest
from scipy.special import ndtri

from numpyro_frflow.mcmc.sampling import Plan, SamplingTuning, Transition, collect

CHAINS, SIZE = 16, 250


def autoregressions(rng, correlation, dim):
    points = rng.normal(size=(CHAINS, dim))
    while True:
        points = correlation * points + rng.normal(0, (1 - correlation**2) ** 0.5, points.shape)
        yield points


def run_of(path, budget=1e5, is_constrained=False):
    """`budget` is in transitions."""
    taken = 0

    def advance():
        nonlocal taken
        taken += 1
        return Transition(next(path), {"diverging": np.zeros(CHAINS, bool)})

    plan = Plan(SIZE, lambda: budget - taken, SamplingTuning(), is_constrained=is_constrained)
    return collect(advance, plan, lambda _: None)


def test_independent_draws_of_many_coordinates_need_no_more():
    assert run_of(autoregressions(np.random.default_rng(0), 0, 1000)).length == SIZE


@pytest.mark.parametrize("correlation", [0.9, -0.9], ids=["slow", "antithetic"])
def test_the_true_errors_are_those_that_were_asked_for(correlation):
    """Antithetic chains have a large ESS for the mean, and a small one for all else."""
    draws = run_of(autoregressions(np.random.default_rng(0), correlation, 200)).draws
    bounds = ndtri((draws < ndtri(0.025)).mean((0, 1))) - ndtri(0.025)
    for errors in draws.mean((0, 1)), np.log(draws.std((0, 1))), bounds / 2:
        assert np.sqrt(np.mean(errors**2)) < 0.032


def test_the_end_of_the_budget_does_not_lower_the_standard_of_chains_that_mix():
    ample, short = (
        run_of(autoregressions(np.random.default_rng(0), 0.7, 3), budget) for budget in (1e5, SIZE)
    )
    assert short.length == ample.length > SIZE


def test_chains_that_do_not_mix_end_with_the_budget():
    run = run_of(autoregressions(np.random.default_rng(0), 0.999, 3), budget=600)
    assert run.length <= 600 and not run.has_mixed


def with_a_visit(path, place=16):
    for number in itertools.count():
        points = next(path).copy()
        if 100 <= number < 112:  # it raises the sd by a third, and is too few for a bound
            points[0, 77] = place
        yield points


@pytest.mark.parametrize("place", [-16, 16])
def test_the_sd_of_a_scale_counts_and_not_that_of_its_log(place):
    path = (
        0.3 * own for own in with_a_visit(autoregressions(np.random.default_rng(0), 0, 200), place)
    )
    assert (run_of(path, is_constrained=True).length > 2 * SIZE) == (place > 0)


def test_one_long_visit_to_a_tail_is_diluted():
    run = run_of(with_a_visit(autoregressions(np.random.default_rng(0), 0, 200)))
    assert np.log(run.draws[..., 77].std()) < 0.1


def test_chains_that_seemed_to_mix_and_then_slow_down_have_not_mixed():
    def slowing(rng):
        points = rng.normal(size=(CHAINS, 1))
        for number in itertools.count():
            correlation = 0.75 if number < SIZE else 0.98
            points = correlation * points + rng.normal(0, (1 - correlation**2) ** 0.5, points.shape)
            yield points

    run = run_of(slowing(np.random.default_rng(0)))
    sound = run_of(autoregressions(np.random.default_rng(0), 0, 1))
    assert sound.has_mixed and not run._replace(mixing=sound.mixing).has_mixed


def test_a_run_goes_on_from_its_draws_and_keeps_its_divergences():
    path, numbers = autoregressions(np.random.default_rng(0), 0.9, 2), itertools.count()

    def advance():
        is_divergent = (np.arange(CHAINS) == 3) & ((number := next(numbers)) % 100 == 50)
        return Transition(
            next(path), {"diverging": is_divergent, "number": np.full(CHAINS, number)}
        )

    budget_left = itertools.count(10**9, -1).__next__
    first = collect(advance, Plan(SIZE, budget_left, SamplingTuning()), lambda _: None)
    both = collect(advance, Plan(4 * SIZE, budget_left, SamplingTuning()), lambda _: None, first)
    places = both.stats["number"][0]
    assert first.length > 4 * SIZE and len(set(places)) == 4 * SIZE
    assert (places < first.length).mean() == pytest.approx(first.length / next(numbers), abs=0.08)
    assert both.divergence_rate == pytest.approx(1 / 100 / CHAINS, rel=0.05)
    assert both.stats["diverging"].any(1).tolist() == [chain == 3 for chain in range(CHAINS)]
    assert both.shortfall(4 * SIZE * CHAINS) <= 1
