"""A model with some of its sites in non-centred form."""

from __future__ import annotations

from collections.abc import Callable, Collection

from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam

from ..compile.numpyro_internals import Site
from .priors import LOCATION_SCALE
from .sites import elementwise


def non_centred(model: Callable, names: Collection[str]) -> Callable:
    """The model with a standardised latent in place of each of those that can have one."""

    def config(site: Site) -> LocScaleReparam | None:
        if (
            site["name"] not in names
            or type(prior := elementwise(site["fn"])) not in LOCATION_SCALE
        ):
            return None
        return LocScaleReparam(0, [n for n in prior.arg_constraints if n not in ("loc", "scale")])

    return handlers.reparam(model, config)
