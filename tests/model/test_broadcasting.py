"""Observations and means that stretch each other are refused, and other broadcasting is not."""

import contextlib

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

from ..support import target_of

pytestmark = pytest.mark.oldest_too


def observing(means, data, plates=(), event_dim=0):
    def model():
        law = dist.Normal(sample("mu", dist.Normal()) + np.zeros(means)).to_event(event_dim)
        with contextlib.ExitStack() as stack:
            for dim, size in enumerate(plates, -len(plates)):
                stack.enter_context(plate(f"axis{dim}", size, dim=dim))
            sample("y", law, obs=np.ones(data))

    return model


@pytest.mark.parametrize(
    "case",
    [
        ((5,), (5, 1)),
        ((5, 1), (5,)),
        ((5,), (5, 1), (5,)),
        ((5, 1), (5,), (5,)),
        ((), (5, 1), (5,)),
        ((5,), (5, 1), (), 1),
        ((2, 1, 5), (2, 5, 1)),
    ],
    ids=str,
)
def test_a_column_against_a_row_is_refused_with_both_shapes(case):
    with pytest.raises(ValueError, match="'y' observes data") as caught:
        target_of(observing(*case))
    assert f"{case[1]} under a distribution of the shape {case[0] or case[2]}" in str(caught.value)


@pytest.mark.parametrize(
    ("case", "terms"),
    [
        (((5,), (3, 5)), 15),
        (((3, 1), (3, 5)), 15),
        (((5,), ()), 5),
        (((1,), (5, 1)), 5),
        (((5,), (3, 1), (3, 5)), 15),
        (((5,), (3, 5), (3,), 1), 15),
    ],
    ids=str,
)
def test_replicates_and_declared_pairs_are_counted_once_each(case, terms):
    gradient = target_of(observing(*case))(np.zeros((1, 1)), 1).gradient
    assert gradient.item() == pytest.approx(-terms)


def test_replicates_within_a_scan():
    def model():
        mu = sample("mu", dist.Normal())
        scan(
            lambda _, y: (None, sample("y", dist.Normal(mu + np.zeros((3, 1))), obs=y)),
            None,
            np.ones((4, 3, 2)),
        )

    assert target_of(model)(np.zeros((1, 1)), 1).gradient.item() == pytest.approx(-24)
