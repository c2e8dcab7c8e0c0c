"""The estimator and the rule that a fit uses, and what its diagnostics say of them."""

import numpy as np
import pytest

from numpyro_frflow import Antithetic, GaussHermite, Stroud
from numpyro_frflow.compile.compiled import CompiledModel

from ..hierarchies import centred, grouped_data
from ..support import fit, regression, regression_data


@pytest.mark.parametrize(
    ("dim", "options", "expected"),
    [
        (2, {}, ("stein", "GaussHermite(points=10)", 100)),
        (4, {}, ("gradient", "Antithetic(num_nodes=128)", 128)),
        (2, {"quadrature": GaussHermite(4)}, ("stein", "GaussHermite(points=4)", 16)),
        (2, {"quadrature": GaussHermite(2)}, ("gradient", "GaussHermite(points=2)", 4)),
        (2, {"quadrature": Antithetic(20)}, ("gradient", "Antithetic(num_nodes=20)", 20)),
        (4, {"quadrature": GaussHermite(3)}, ("gradient", "GaussHermite(points=3)", 81)),
        (6, {"estimator": "stein"}, ("stein", "Stroud()", Stroud().size(6))),
        (2, {"estimator": "hessian"}, ("hessian", "GaussHermite(points=10)", 100)),
        (2, {"transform": "triangular"}, ("gradient", "Antithetic(num_nodes=256)", 256)),
    ],
    ids=str,
)
def test_the_diagnostics_name_what_the_last_flow_evaluated(dim, options, expected, monkeypatch):
    calls, potential = [], CompiledModel.potential

    def noting(self, members, points, order):
        if points.ndim > 2 and points.shape[-2] == expected[2]:  # nodes, by component
            calls.append(order)
        return potential(self, members, points, order)

    monkeypatch.setattr(CompiledModel, "potential", noting)
    found = fit(regression, *regression_data(columns=dim), **options).diagnostics
    assert (found.estimator, found.quadrature, found.num_nodes) == expected
    assert ("stein", "gradient", "hessian")[calls[-1]] == found.estimator


def test_other_families_name_their_own_nodes():
    low_rank = fit(regression, *regression_data(), covariance="low_rank").diagnostics
    nested = fit(centred, *grouped_data()).diagnostics
    many_rows = fit(regression, *regression_data(60_000), num_samples=400).diagnostics
    assert [
        (own.estimator, own.quadrature, own.num_nodes) for own in (low_rank, nested, many_rows)
    ] == [
        ("gradient", "mirrored random signs", 16),
        ("gradient", "mirrored stratified nodes", 16),
        ("gradient", "Antithetic(num_nodes=8)", 8),
    ]
    assert np.isfinite(many_rows.error_bound)
