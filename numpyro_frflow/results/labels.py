"""The names of a result's variables, dimensions and entries."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.sites import Axes


@dataclass(frozen=True)
class Labels:
    """Names for variables and dimensions that xarray and netCDF accept, and that never collide."""

    variables: dict[str, str]
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, np.ndarray]
    leading: tuple[str, ...]

    @classmethod
    def of(
        cls,
        plates: Axes,
        shapes: Mapping[str, tuple[int, ...]],
        coords: Mapping[str, Any],
        dims: Mapping[str, Sequence[str]],
        leading: tuple[str, ...] = ("chain", "draw"),
    ) -> Labels:
        """The labels of the sites in `shapes`, which has every one that will be stored."""
        variables: dict[str, str] = {}
        for site in sorted(shapes, key=lambda site: "/" in site):
            variables[site] = _unused(_printable(site), {*leading, *variables.values()}, "_")
        labels = cls(
            variables, {}, {d: np.asarray(coords[d]) for d in leading if d in coords}, leading
        )
        for site, shape in shapes.items():
            axes = plates[site]
            if site in dims:
                given = dimension_names(dims[site])
                if len(given) > len(shape):
                    raise ValueError(
                        f"dims gives site '{site}' {len(given)} names, but its shape is {shape}."
                    )
                rest = ((None,) * len(shape) + axes)[len(axes) + len(given) :]
                axes = (*given, *rest)  # type: ignore[arg-type]
            labels._name_axes(site, shape, axes, coords)
        return labels

    def of_scalar(self, site: str, index: tuple[int, ...]) -> str:
        """The name that `az.summary` prints for one number of a site, such as `beta[age]`."""
        return self.variables[site] + self.of_entry(site, index).removeprefix(site)

    def of_entry(self, site: str, index: tuple[int, ...]) -> str:
        """That name, with the site's own name in place of the variable's."""
        places = zip(self.dims[site], index, strict=True)
        texts = [as_text(self.coords[dim][place]) for dim, place in places]
        return site + (f"[{', '.join(texts)}]" if index else "")

    def for_statistics(self) -> Labels:
        """Labels of no site, since a statistic may share its name with one."""
        return Labels({}, {}, self.coords, self.leading)

    def dataset(
        self,
        arrays: Mapping[str, np.ndarray],
        leading: tuple[int, ...] = (),
        pointwise: bool = False,
    ) -> Any:
        """An xarray dataset, with the first axis of each array unfolded into any `leading` sizes.

        A `pointwise` array lacks the event axes of its site.
        """
        import xarray

        names = self.leading[len(self.leading) - len(leading) :] if leading else ()
        contents = {}
        for site, array in arrays.items():
            array = array.reshape(leading + array.shape[1:]) if leading else array
            variable, dims = self.variables.get(site, site), self.dims.get(site, ())
            extra = array.ndim - len(names)
            dims = dims[:extra] if pointwise else dims
            if extra != len(dims):  # data that broadcast against their distribution
                dims = tuple(f"{variable}_axis_{axis}" for axis in range(extra))
            sizes = zip(dims, array.shape[len(names) :], strict=True)
            dims = tuple(
                d if len(self.coords.get(d, range(n))) == n else f"{d}_1" for d, n in sizes
            )
            contents[variable] = (names + dims, array, {"site": site} if variable != site else {})
        lengths = {
            d: n for dims, a, _ in contents.values() for d, n in zip(dims, a.shape, strict=True)
        }
        coords = {dim: self.coords.get(dim, np.arange(length)) for dim, length in lengths.items()}
        if len(coords.get("draw", ())) != lengths.get("draw", 0):  # of a stopped or a resumed fit
            coords["draw"] = np.arange(lengths["draw"])
        return xarray.Dataset(contents, coords, {"inference_library": "numpyro-frflow"})

    def _name_axes(
        self,
        site: str,
        shape: tuple[int, ...],
        axes: Sequence[str | None],
        coords: Mapping[str, Any],
    ) -> None:
        taken = {*self.leading, *self.variables.values()}
        names: list[str] = []
        axes = (None,) * (len(shape) - len(axes)) + tuple(axes)
        for index, (axis, size) in enumerate(zip(axes, shape, strict=False)):
            given = axis or f"{self.variables[site]}_dim_{index}"
            values = np.asarray(coords[given]) if given in coords else np.arange(size)
            if len(values) != size:
                raise ValueError(
                    f"coords gives '{given}' {len(values)} labels, but site '{site}' has {size}."
                )
            other_sizes = {name for name, known in self.coords.items() if len(known) != size}
            names.append(_unused(_printable(given), {*taken, *names, *other_sizes}, "_dim"))
            self.coords[names[-1]] = values
        self.dims[site] = tuple(names)


def dimension_names(given: Sequence[str]) -> tuple[str, ...]:
    """An entry of the option `dims`, where a bare string is one name."""
    return (given,) if isinstance(given, str) else tuple(given)


def _printable(name: str) -> str:
    """A name that netCDF and Matplotlib accept.

    A slash would open a netCDF group, and two dollars make Matplotlib parse a formula.
    """
    name = name.replace("/", ".")
    if name.count("$") > 1:
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(name)
        except ValueError:
            return name.replace("$", r"\$")
    return name


def as_text(label: Any) -> str:
    """A label as an index prints it, which keeps a date in seconds at the coarsest."""
    if isinstance(label, np.datetime64):
        label = label.astype(np.result_type(label, "M8[s]"))
    return str(label)


def _unused(name: str, taken: Collection[str], suffix: str) -> str:
    while name in taken:
        name += suffix
    return name
