"""An index out of range, and pandas' code -1, are refused unless the model provides for them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from numpyro import deterministic, handlers, param, plate, sample
from numpyro.contrib.control_flow import scan

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.compile.indices import BadIndex, bad_indices_of_fit
from numpyro_frflow.compile.traced import trace_model

from ..support import KEY, assert_moments, fit

pytestmark = pytest.mark.oldest_too
GROUP = np.array([0, 1, 2, 3, 3, 1])
Y = np.linspace(-1, 2, len(GROUP))


def found_in(model, *args, **kwargs):
    return bad_indices_of_fit(trace_model(model, args, kwargs, np.random.default_rng(0))).get(0)


def reading(pick):
    def model(group, y=Y):
        sample("y", dist.Normal(pick(sample("a", dist.Normal().expand([4])), group)), obs=y)

    return model


def scanning(read):
    return lambda a, g: lax.scan(lambda last, i: (last / 2 + read(a, i),) * 2, 0.0, g)[1]


UNCHECKED = {
    "plain": lambda a, g: a[g],
    "jax array": lambda a, g: a[jnp.asarray(g)],
    "at": lambda a, g: a.at[g].get(),
    "second axis": lambda a, g: jnp.outer(a[:2], a)[np.arange(6) % 2, g],
    "rows": lambda a, g: jnp.outer(a, a[:3])[g].sum(1),
    "integer table": lambda a, g: a[jnp.array([0, 0, 1, 2])[g]],
    "boolean table": lambda a, g: a[0] * jnp.array([True, False, True, True])[g],
    "compared": lambda a, g: a[0] * (a[g] > 0),
    "vmap": lambda a, g: jax.vmap(lambda i: a[i])(jnp.asarray(g)),
    "lax.map": lambda a, g: lax.map(lambda i: a[i], g),
    "scan": scanning(lambda a, i: a[i]),
    "jit": jax.jit(lambda a, g: a[g]),
    "cond": lambda a, g: lax.cond(a[0] > 0, lambda: a[g], lambda: jnp.zeros(len(g))),
    "fori_loop": lambda a, g: lax.fori_loop(0, 6, lambda i, s: s + a[jnp.asarray(g)[i]], 0.0),
}
PROVIDED_FOR = {
    "clip": lambda a, g: a.at[g].get(mode="clip", wrap_negative_indices=False),
    "fill": lambda a, g: a.at[g].get(mode="fill", fill_value=0, wrap_negative_indices=False),
    "take": lambda a, g: jnp.take(a, g, mode="clip"),
    "clip in vmap": lambda a, g: jax.vmap(lambda i: a.at[i].get(mode="clip"))(jnp.abs(g)),
    "clip in scan": scanning(lambda a, i: a.at[jnp.abs(i)].get(mode="clip")),
    "where": lambda a, g: jnp.where((g >= 0) & (g < 4), a[g], 0),
    "where in jax": lambda a, g: jnp.where(jnp.isin(g, jnp.arange(4)), a[jnp.asarray(g)], 0),
    "times a mask": lambda a, g: a[g] * np.isin(g, range(4)),
    "cond in scan": scanning(lambda a, i: lax.cond((i >= 0) & (i < 4), lambda: a[i], lambda: 0.0)),
    "unused": lambda a, g: (a[g], a.sum())[1],
}


@pytest.mark.parametrize("pick", UNCHECKED.values(), ids=UNCHECKED)
def test_a_stray_index_is_found_however_it_is_read(pick):
    assert found_in(reading(pick), GROUP) is None
    assert found_in(reading(pick), GROUP + 1) == BadIndex("y", 4, 4, None)
    assert found_in(reading(pick), GROUP - 6) == BadIndex("y", -5, 4, None)
    assert found_in(reading(pick), GROUP - 1) == BadIndex("y", -1, 4, "group")


@pytest.mark.parametrize("pick", PROVIDED_FOR.values(), ids=PROVIDED_FOR)
def test_a_stray_index_that_the_model_provides_for_is_no_fault(pick):
    assert found_in(reading(pick), np.array([0, 1, 2, 3, 4, -1])) is None


def test_a_python_loop_and_an_axis_of_one_entry():
    in_python = reading(lambda a, g: jnp.stack([a[i] for i in g]))
    assert found_in(in_python, GROUP + 1) == BadIndex("y", 4, 4, None)
    assert found_in(reading(lambda a, g: a[:1][g]), np.ones(6, int)) == BadIndex("y", 1, 1, None)


def padded(group, is_real, hide):
    mean = deterministic("mean", sample("a", dist.Normal().expand([4]))[group])
    with hide(is_real):
        sample("y", dist.Normal(mean), obs=Y)


@pytest.mark.parametrize("padding", [-1, 99])
@pytest.mark.parametrize(
    "hide",
    [
        lambda own: handlers.mask(mask=own),
        lambda own: handlers.scale(scale=jnp.where(own, 1.0, 0.0)),
    ],
)
def test_masked_padding_is_no_fault_and_hides_none(hide, padding):
    is_real = np.arange(6) < 5
    assert found_in(padded, np.where(is_real, GROUP, padding), is_real, hide) is None
    found = found_in(padded, np.where(is_real, GROUP + 1, padding), is_real, hide)
    assert found == BadIndex("y", 4, 4, None)


@pytest.mark.thorough
def test_the_site_may_be_latent_deterministic_scanned_or_over_a_discrete_latent():
    def model(latent=0, shown=0, scanned=0, mixed=0):
        a = sample("a", dist.Normal().expand([4]))
        sample("b", dist.Normal(a[GROUP + latent]).to_event(1))
        deterministic("shown", a[GROUP + shown])
        scan(lambda _, i: (None, sample("step", dist.Normal(a[i]))), None, GROUP + scanned)

    def mixture(shift):
        a = sample("a", dist.Normal().expand([4]).to_event(1))
        with plate("row", 6):
            sample(
                "y", dist.Normal(a[sample("z", dist.Categorical(jnp.ones(4) / 4)) + shift]), obs=Y
            )

    assert found_in(model) is found_in(mixture, 0) is None
    assert [found_in(model, **{own: 1}).site for own in ("latent", "shown", "scanned")] == [
        "b",
        "shown",
        "step",
    ]
    assert found_in(mixture, 1) == BadIndex("y", 4, 4, None)


@dataclasses.dataclass
class Record:
    code: np.ndarray


LABELS = pd.Categorical(["a", "b", "c", "d", None, "b"])


@pytest.mark.parametrize(
    ("argument", "codes", "name"),
    [
        (LABELS.codes, lambda own: own, "group"),
        (LABELS, lambda own: own.codes, "group"),
        (pd.DataFrame({"kind": LABELS}), lambda own: own.kind.cat.codes.values, "group.kind"),
        ({"code": list(LABELS.codes)}, lambda own: np.array(own["code"]), "group.code"),
        (np.c_[Y, LABELS.codes], lambda own: own[:, 1].astype(int), "group"),
        (Record(LABELS.codes), lambda own: own.code, "group.code"),
    ],
)
def test_the_code_for_an_unknown_label_is_traced_to_its_argument(argument, codes, name):
    model = reading(lambda a, own: a[codes(own)])
    assert found_in(model, argument) == BadIndex("y", -1, 4, name)
    assert found_in(functools.partial(model, group=argument)).argument == name


@pytest.mark.parametrize(
    "own",
    [
        lambda a: a[-1],
        lambda a: a[np.array([0, -1])].sum(),
        lambda a: a[np.arange(4) - 1].prod(),
        lambda a: lax.map(lambda t: a[t - 1], jnp.arange(6)),
    ],
)
def test_a_models_own_last_entry_is_fine_beside_a_covariate_of_minus_one(own):
    assert found_in(reading(lambda a, x: own(a) * x), np.array([-1, 0, 1, 1, -1, 0])) is None


WRITES = {
    "add": lambda a, g: jnp.zeros(4).at[g].add(a[0] * Y),
    "set": lambda a, g: a.at[jnp.asarray(g)[3]].set(7.0),
    "second axis": lambda a, g: jnp.zeros((2, 4)).at[:, g].max(a[0] + 9 + np.eye(6)[3]).sum(0),
    "segment_sum": lambda a, g: jax.ops.segment_sum(a[0] * Y, g, 4),
    "another keyword": lambda a, g: jax.ops.segment_sum(a[0] * Y, g, num_segments=4),
    "scan": lambda a, g: lax.scan(lambda b, i: (b.at[i].add(1.0), None), a, g)[0],
    "vmap": lambda a, g: jax.vmap(lambda i: a.at[i].add(1.0))(g).sum(0),
}
OPTIONS = {"mode": "drop"}
PROVIDED_WRITES = {
    "drop": lambda a, g: a.at[g].add(1.0, mode="drop"),
    "segment_sum": lambda a, g: jax.ops.segment_sum(a[0] * Y, g, 4, mode="drop"),
    "unpacked": lambda a, g: a.at[g].add(1.0, **OPTIONS),
    "zeros": lambda a, g: jax.ops.segment_sum(jnp.where(g < 4, a[0] * Y, 0), g, 4),
    "JAX's own": lambda a, g: a * jnp.bincount(g, length=4),
}


def writing(write):
    return functools.partial(reading(write), y=np.zeros(4))


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_stray_index_is_found_however_it_is_written_to(write):
    assert found_in(writing(write), GROUP) is None
    assert found_in(writing(write), GROUP + 1) == BadIndex("y", 4, 4, None, is_write=True)
    assert found_in(writing(write), np.where(GROUP == 3, -1, GROUP)).value == -1


@pytest.mark.parametrize("write", PROVIDED_WRITES.values(), ids=PROVIDED_WRITES)
def test_a_stray_write_that_the_model_provides_for_is_no_fault(write):
    assert found_in(writing(write), GROUP + 1) is None


@pytest.mark.parametrize(
    "pick",
    [lambda a, g: a[g - 1], lambda a, g: a[jnp.asarray(g) - 1], scanning(lambda a, i: a[i - 1])],
)
def test_codes_that_count_from_zero_already_must_not_be_shifted(pick):
    assert found_in(reading(pick), GROUP + 1) is None
    assert found_in(reading(pick), GROUP) == BadIndex("y", -1, 4, "group", is_shifted=True)


def test_a_lag_that_wraps_on_purpose_or_is_discarded_is_fine_beside_codes_from_zero():
    assert found_in(reading(lambda a, g: a[(g - 1) % 4]), GROUP) is None
    assert found_in(reading(lambda a, g: jnp.where(g > 0, a[g - 1], 0)), GROUP) is None
    assert found_in(reading(lambda a, g: a[np.arange(4) - 1][g] + a[-1]), GROUP) is None


PLAIN = reading(UNCHECKED["plain"])


@pytest.mark.parametrize("method", ["run", "init"])
def test_the_refusal_comes_before_params_are_learnt_or_the_model_is_compiled(method, monkeypatch):
    def model(group):
        PLAIN(group, Y + param("shift", 0.0))

    monkeypatch.setattr("numpyro_frflow.inference.CompiledModel", None)
    flow = FRFlow(model, params="fit" if method == "run" else {"shift": 0.0})
    for group, cause in (
        (GROUP + 1, ": 4, on an axis of size 4.*from 0"),
        (LABELS.codes, "-1 in 'group'"),
    ):
        with pytest.raises(ValueError, match=f"'y'.*index.*{cause}"):
            getattr(flow, method)(KEY, group)


def test_only_the_data_sets_with_a_stray_index_are_refused():
    groups = np.stack([GROUP, GROUP + 1, GROUP, GROUP - 1])
    with pytest.raises(ValueError, match=r"Data set 1.*out of range"):
        FRFlow(PLAIN, progress_bar=False).run_many(KEY, groups)
    with pytest.warns(FRFlowWarning, match="2 of 4 fits.*Data set 1.*out of range"):
        result = FRFlow(PLAIN, progress_bar=False, on_error="flag").run_many(KEY, groups)
    assert list(result.diagnostics["correction"].values) == ["importance", "refused"] * 2
    assert "-1" in str(result.diagnostics["message"].values[3])
    sd = (1 + np.bincount(GROUP)) ** -0.5
    assert_moments(
        result.posterior["a"].values[:, :, 0].reshape(-1, 4), np.bincount(GROUP, Y) * sd**2, sd
    )


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["integer table", "vmap", "scan"])
def test_predictions_are_refused_too_and_leave_the_last_ones(way):
    flow = fit(reading(UNCHECKED[way]), GROUP, num_samples=400)
    result = flow.add_predictions(KEY, np.array([0, 3, 1]), None)
    for new, cause in [(7, "out of range: 7, on an axis of size 4"), (-1, "-1 in 'group'")]:
        with pytest.raises(ValueError, match=f"'y'.*{cause}"):
            flow.add_predictions(KEY, np.array([0, new]), None)
    assert result.predictions["y"].shape[-1] == 3
