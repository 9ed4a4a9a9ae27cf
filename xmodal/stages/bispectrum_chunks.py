"""The tasks that evaluate a template on the chunks of an array over (triplet, ell1, ell2, ell3)."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.core.expansion.geometry import geometric_weight, is_triangle
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Form, Ints, Parity, Ranges
from xmodal.io.store.encoding import LargeArray
from xmodal.modal.overlap_sums import Share
from xmodal.theory.template import Template


def bispectrum_chunk(
    ranges: Ranges,
    form: Form,
    dtype: np.dtype,
    template: Template,
    triplet_index: Ints,
    *axes: Ints,
) -> NDArray[Any]:
    """Evaluate one chunk of a bispectrum, which is zero off the triangles and ranges in use.

    Parameters
    ----------
    ranges
        (lmin, lmax) of each field.
    dtype
        If it is complex, the odd part is included, as the imaginary part.
    triplet_index
        The position of the chunk's one triplet in `all_triplets`, shape (1,).
    axes
        The consecutive multipoles along each of the chunk's three sides.

    Returns
    -------
    chunk
        Shape (1, ℓ₁, ℓ₂, ℓ₃), in µK³.
    """
    triplet = all_triplets(len(ranges))[triplet_index[0]]
    chunk = np.zeros((1, *(len(axis) for axis in axes)), dtype)

    ells = []  # the multipoles of each side that are in use
    for field, axis in zip(triplet, axes, strict=True):
        lmin, lmax = ranges[field]
        ells.append(axis[(lmin <= axis) & (axis <= lmax)])
    if not _has_triangles(ells):
        return chunk

    box = tuple(
        slice(ell[0] - axis[0], ell[-1] - axis[0] + 1) for ell, axis in zip(ells, axes, strict=True)
    )
    in_use = chunk[0][box]
    outputs: dict[Parity, Floats] = {"even": in_use.real}
    if dtype.kind == "c":
        outputs["odd"] = in_use.imag
    for parity, output in outputs.items():
        if (parity, triplet) not in template.support:
            continue
        if form == "reduced":
            weight: NDArray[Any] = is_triangle(parity, *np.ix_(*ells))
        else:
            weight = geometric_weight(parity, *ells)
        np.multiply(template.block(triplet, parity, *ells), weight, out=output)
    return chunk


def _has_triangles(ells: list[Ints]) -> bool:
    """Return whether three runs of multipoles, one for each side, can close any triangle."""
    if not all(ell.size for ell in ells):
        return False
    longest_perimeter = sum(ell[-1] for ell in ells)
    # Each side at its shortest must not exceed the other two at their longest.
    return all(ell[0] <= longest_perimeter - ell[-1] for ell in ells)


def write_chunks(
    template: Template, *, ranges: Ranges, target: LargeArray, row: int, share: Share
) -> None:
    """Write a share of the chunks of one template's `row` of `target`, skipping any that exist."""
    finished = target.finished()
    side = target.chunks[-1]
    ell_count = target.sizes["ell1"]
    runs = np.split(np.arange(ell_count), range(side, ell_count, side))

    run_indices = range(len(runs))
    triplet_indices = range(target.sizes["triplet"])
    places = itertools.product(triplet_indices, run_indices, run_indices, run_indices)
    for triplet, i, j, k in itertools.islice(places, share.number, None, share.total):
        index = (row, triplet, i, j, k)
        if index in finished:
            continue
        axes = runs[i], runs[j], runs[k]
        values = bispectrum_chunk(
            ranges, "angle-averaged", target.dtype, template, np.array([triplet]), *axes
        )
        target.write(index, values[None])
