"""Each method as a generator of `(samples, counts)`: on `data`, and some on `more` data sets."""

import functools
import time

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_median, init_to_uniform
from numpyro.infer.autoguide import AutoMultivariateNormal

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.traced import trace_model

DRAWS = 4000
SVI_STEPS = 20_000
# The first and the last of each run, between which it falls geometrically.
SVI_STEP_SIZES = {
    "0.1": (0.1, 0.1),
    "0.01": (0.01, 0.01),
    "0.001": (1e-3, 1e-3),
    "decaying": (0.1, 1e-4),
}
SETTINGS = """\
- **frflow**: default options. Its time includes the ArviZ result, \
with the log likelihood; no peer's does.
- **nuts**: NumPyro, 2 parallel chains of 1,000 warm-up steps and 2,000 draws, \
`jit_model_args=True`, \
its default start. Its gradients are those after warm-up.
- **svi**: NumPyro, `AutoMultivariateNormal` started at the prior median, \
20,000 Adam steps. It runs with step sizes of 0.1, 0.01 and 0.001, and with one that decays from \
0.1 to 0.0001. The run with the best final loss counts, and the time of the other three does not.
- **nutpie**: `adaptation="low_rank"`, its default tuning, 2 parallel chains of 2,000 draws. \
Its gradients include tuning.
- **pathfinder**: BlackJAX, 4 paths of up to 100 L-BFGS steps judged on 50 draws each, \
then Pareto-smoothed resampling of 8,000 draws.
- **gsm**: `gsmvi` 0.1, which has Gaussian score matching and not yet batch-and-match: \
its L-BFGS start, then 1,000 steps on batches of 8.
- **floor**: the time to trace and compile the model's gradient at one point, and nothing else.

The last four get the density without NumPyro's eager initialisation, which would add seconds."""


def frflow(model, data, key, *more):
    flow = FRFlow(model, progress_bar=False)
    for own in (data, *more):
        flow.run(key, **own)
        found = flow.diagnostics
        counts = {"gradients": found.num_gradient_evals, "values": found.num_density_evals}
        yield flow.get_samples(), counts | {"reliable": found.reliable}


def nuts(model, data, key, *more):
    try:
        yield from _nuts(model, data, key, more, init_to_uniform)
    except ValueError:  # the default start can be invalid
        yield from _nuts(model, data, key, more, init_to_median)


def _nuts(model, data, key, more, init_strategy):
    sizes = {name: value for name, value in data.items() if isinstance(value, int)}
    kernel = NUTS(functools.partial(model, **sizes), init_strategy=init_strategy)
    options = {"num_chains": 2, "progress_bar": False, "jit_model_args": True}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=DRAWS // 2, **options)
    for own in (data, *more):
        mcmc.run(key, extra_fields=["num_steps"], **{k: own[k] for k in own if k not in sizes})
        yield mcmc.get_samples(), {"gradients": int(mcmc.get_extra_fields()["num_steps"].sum())}


def nuts_once(model, data, key):
    """With the data as constants, as a single call may have them."""
    options = {"num_chains": 2, "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=DRAWS // 2, **options)
    mcmc.run(key, **data)
    return mcmc.get_samples()


def svi(model, data, key):
    """The run with the best final loss. Its counts hold the seconds that the others took."""
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_median)
    fit = SVI(model, guide, numpyro.optim.Adam(0.0), Trace_ELBO())
    start = fit.init(key, **data)

    def run(first, last):
        fit.optim = numpyro.optim.Adam(lambda step: first * (last / first) ** (step / SVI_STEPS))
        return jax.lax.scan(
            lambda state, _: fit.stable_update(state, **data), start, None, SVI_STEPS
        )

    compiled, runs = jax.jit(run).lower(0.1, 0.1).compile(), []
    for name, sizes in SVI_STEP_SIZES.items():
        began = time.perf_counter()
        state, losses = jax.block_until_ready(compiled(*sizes))
        loss = np.nan_to_num(np.nanmean(np.asarray(losses)[-SVI_STEPS // 10 :]), nan=np.inf)
        runs.append((loss, time.perf_counter() - began, name, state))
    (_, _, name, state), *others = sorted(runs, key=lambda own: own[0])
    counts = {"gradients": SVI_STEPS, "step size": name, "tuning": sum(own[1] for own in others)}
    yield guide.sample_posterior(key, fit.get_params(state), sample_shape=(DRAWS,), **data), counts


def flat_problem(model, data):
    """The dimension, the log density of a flat point, and the sites of many."""
    traced, seed = trace_model(model, (), data, np.random.default_rng(0)), np.zeros(2, np.uint32)
    potential = traced.outputs.only(lambda outputs: outputs.potential)
    sites = traced.outputs.only(lambda outputs: outputs.sites.posterior)
    constrain = jax.jit(jax.vmap(lambda x: sites(sites.operands, x, seed)))
    return traced.layout.dim, lambda x: -potential(potential.operands, x, seed).sum(), constrain


def floor(model, data, key):
    dim, log_density, _ = flat_problem(model, data)
    jax.jit(jax.value_and_grad(log_density)).lower(np.zeros(dim)).compile()
    yield None, {}


def nutpie(model, data, key, adaptation="low_rank"):
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    dim, log_density, constrain = flat_problem(model, data)
    compiled, calls = jax.jit(jax.value_and_grad(log_density)), []

    def value_and_gradient(x):
        calls.append(None)
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient)

    def expand(*seeds):
        return lambda x: {"x": np.array(x)}

    target = from_pyfunc(
        dim, lambda: value_and_gradient, expand, [np.dtype(float)], [(dim,)], ["x"]
    )
    trace = sample(
        target, draws=DRAWS // 2, chains=2, seed=0, adaptation=adaptation, progress_bar=False
    )
    yield constrain(trace.posterior["x"].values.reshape(-1, dim)), {"gradients": len(calls)}


def pathfinder(model, data, key):
    from blackjax.vi import multipathfinder
    from blackjax.vi.pathfinder import sample

    dim, log_density, constrain = flat_problem(model, data)

    @jax.jit
    def run(key):
        start_key, path_key, draw_key, pick_key = jax.random.split(key, 4)
        starts = jax.random.uniform(start_key, (4, dim), minval=-2, maxval=2)
        state, _ = multipathfinder.multi_approximate(path_key, log_density, starts, 50, maxiter=100)
        draw = jax.vmap(functools.partial(sample, num_samples=DRAWS // 2))
        x, log_q = draw(jax.random.split(draw_key, 4), state.path_states)
        state = state._replace(logp=jax.vmap(jax.vmap(log_density))(x), logq=log_q)
        weights = jax.nn.softmax(multipathfinder.psis_weights(state)[0])
        return jax.random.choice(pick_key, x.reshape(-1, dim), (DRAWS,), p=weights)

    yield constrain(run(key)), {}


def gsm(model, data, key):
    from gsmvi.gsm_numpy import GSM
    from gsmvi.initializers import lbfgs_init

    dim, log_density, constrain = flat_problem(model, data)
    mean, covariance, _ = lbfgs_init(
        np.zeros(dim), jax.jit(log_density), jax.jit(jax.grad(log_density))
    )
    scores = jax.jit(jax.vmap(jax.grad(log_density)))
    method = GSM(dim, None, lambda x: np.asarray(scores(x)))
    mean, covariance = method.fit(0, mean, covariance, batch_size=8, niter=1000, verbose=False)
    yield constrain(np.random.default_rng(0).multivariate_normal(mean, covariance, DRAWS)), {}


METHODS = {f.__name__: f for f in (frflow, nuts, svi, nutpie, pathfinder, gsm, floor)}
IMPORTS = {"nutpie": "nutpie", "pathfinder": "blackjax", "gsm": "gsmvi.gsm_numpy"}
