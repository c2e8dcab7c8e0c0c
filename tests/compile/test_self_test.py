"""A JAX whose internals have changed is noticed, and named with what it breaks."""

import jax
import pytest

from numpyro_frflow.compile import self_test
from numpyro_frflow.compile.jax_internals import Operation

from ..support import fit, normal_mean

pytestmark = pytest.mark.oldest_too


@pytest.fixture
def newer_jax(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    self_test.warn_of_a_newer_jax.cache_clear()


def test_all_works_on_this_jax_and_a_newer_one_that_is_sound_is_quiet(newer_jax, recwarn):
    assert self_test.broken_features() == []
    fit(normal_mean, [0.0])
    assert not [own for own in recwarn if "no longer" in str(own.message)]


def test_tracebacks_that_say_nothing_draw_one_warning(newer_jax, monkeypatch):
    monkeypatch.setattr(Operation, "_jax_frames", ())
    with pytest.warns(RuntimeWarning, match="no longer refuse a read.*a write.*code -1") as caught:
        fit(normal_mean, [0.0]), fit(normal_mean, [1.0])
    assert len(caught) == 1 and "loop" not in str(caught[0].message)


def test_an_interface_that_is_gone_is_reported_too(monkeypatch):
    monkeypatch.delattr(Operation, "is_loop")
    assert self_test.broken_features() == ["cut off a loop that does not end"]
