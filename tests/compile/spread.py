"""One process with half of the rows: python -m tests.compile.spread FOLDER PORT RANK"""

import re
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpyro import param, plate, sample

from numpyro_frflow import FRFlow
from numpyro_frflow.compile import cache

HALF = 33_001  # the whole is long enough to be summed in blocks, which do not divide it


def model(X, group, y):
    beta = sample("beta", dist.Normal(0, 2).expand([X.shape[1]]))
    effect = sample("effect", dist.Normal(y.mean()).expand([2]))
    with plate("row", len(y)):
        sample("y", dist.Normal(X @ beta + effect[group], 0.5), obs=y)


def with_a_param(y):
    noise = param("noise", 1.0, constraint=dist.constraints.positive)
    sample("y", dist.Normal(sample("mean", dist.Normal(0, 10)), noise), obs=y)


def rows_of(rank):
    rng = np.random.default_rng(rank)
    X, group = rng.normal(size=(HALF, 2)), rng.integers(2, size=HALF)
    return X, group, rng.normal(X @ [1, -2] + group + rank)


def shapes(program, before=""):
    """Of the arrays in the text of a compiled program, which are those of one device."""
    return [
        list(map(int, own.split(","))) for own in re.findall(r"\w\[([\d,]+)\]" + before, program)
    ]


def main(folder, port, rank):
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    mesh, key = jax.make_mesh((2,), ("rows",)), jax.random.PRNGKey(0)

    def spread(own, *axes):
        sharding = NamedSharding(mesh, PartitionSpec(*axes, "rows"))
        return jax.make_array_from_process_local_data(sharding, own)

    flow, own = FRFlow(model, progress_bar=False), rows_of(rank)
    X, group, y = map(spread, own)
    result = flow.run(key, X, group, y)
    np.savez(f"{folder}/{rank}.npz", **flow.get_samples())
    assert flow.diagnostics.reliable
    assert not hasattr(result, "observed_data") and not hasattr(result, "log_likelihood")
    programs = "".join(compiled.result().as_text() for compiled in cache._cache.values())
    assert HALF <= max(map(max, shapes(programs))) < 1.1 * HALF
    assert max(map(np.prod, shapes(programs, before=r"\S* all-gather\(")), default=0) < HALF

    flow.save(f"{folder}/fit_{rank}.npz")
    assert FRFlow.load(f"{folder}/fit_{rank}.npz", model).refit(key, X, group, y)
    with pytest.raises(ValueError, match="site 'y' hold 1 NaN"):
        flow.run(key, X, group, spread(np.where(np.arange(HALF) < rank, np.nan, own[2])))
    with pytest.raises(ValueError, match="different keys"):
        flow.run(jax.random.PRNGKey(rank), X, group, y)
    with pytest.raises(ValueError, match="along its first axis alone"):
        flow.run(key, spread(own[0], None), group, y)
    with pytest.raises(ValueError, match="Pass it to run as an argument"):
        FRFlow(lambda: sample("y", dist.Normal(sample("mu", dist.Normal())), obs=y)).run(key)
    with pytest.raises(ValueError, match="Pass it to run as an argument"):
        FRFlow(lambda y: model(X, group, y)).run(key, y)
    with pytest.raises(ValueError, match="own data sets"):
        flow.run_many(key, X, group, y)
    for add in (flow.add_log_likelihood, lambda: flow.add_posterior_predictive(key)):
        with pytest.raises(RuntimeError, match="would gather them"):
            add()
    with pytest.raises(ValueError, match="process's own rows"):
        flow.add_predictions(key, X, group, y)
    predicted = flow.add_predictions(key, *(column[:200] for column in own)).predictions["y"]
    means = {name: draws.mean(0) for name, draws in flow.get_samples().items()}
    expected = own[0][:200] @ means["beta"] + means["effect"][own[1][:200]]
    np.testing.assert_allclose(predicted.mean(["chain", "draw"]), expected, atol=0.04)

    learnt = FRFlow(with_a_param, params="fit", progress_bar=False)
    learnt.run(key, y)
    whole = np.concatenate([rows_of(each)[2] for each in range(2)])
    np.testing.assert_allclose(learnt.params["noise"], whole.std(ddof=1), rtol=1e-3)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
