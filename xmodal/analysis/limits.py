"""Estimates of the memory that tasks take, by which they are sized or refused."""

import math
from typing import NamedTuple

from xmodal.analysis.basis import basis_choice
from xmodal.analysis.inputs import Analysis
from xmodal.core.alm import alm_size
from xmodal.core.cubic import working_memory
from xmodal.core.linear import alm_memory, form_memory, phases_memory
from xmodal.core.products import linear_products
from xmodal.core.types import Precision
from xmodal.modal.continuation import continued_lmax
from xmodal.modal.families import most_modes
from xmodal.modal.layout import Layout

_TYPICAL_SIZE = 6  # functions per field, until the basis is known
_TAU_COPIES = 4  # τ on the full and the observed sky, a factorisation, and one being saved
_SLACK = 2**26  # freed memory that the allocator keeps, where a task is sized to fill a worker

# Bytes per pixel.
_MAP = 8
_MASK = 7  # with its holes and their coarser grids
_PATTERN = 4
_SCRATCH = 10  # for inpainting; the transforms' own are counted by ring and order


def footprint_memory(analysis: Analysis) -> int:
    """Bytes that a process holds for masks and patterns of noise; at most two of each differ."""
    masks = min(len(analysis.pixels["mask"]), 2) or bool(analysis.has_maps)
    patterns = min(len(analysis.pixels["hits"]) + len(analysis.pixels["variance"]), 2)
    return 12 * (analysis.nside or 0) ** 2 * (_MASK * masks + _PATTERN * patterns)


def map_memory(analysis: Analysis) -> int:
    """Bytes that reading or simulating one sky and turning it into multipoles take."""
    fields, in_pixels = analysis.keys.names, analysis.acts_on_pixels
    polarised = bool({"E", "B"} & set(fields))
    components = len(set(fields) - {"E", "B"}) + 2 * polarised
    reach = analysis.reach if in_pixels else analysis.keys.lmax
    harmonic = 3 * 16 * components * alm_size(reach)
    if analysis.nside is None:
        return harmonic
    at_once = 1 + polarised  # components in one transform
    iterates = analysis.nside < 1024 or analysis.keys.lmax > 2 * analysis.nside  # on further maps
    working = 3 if analysis.keys.experiment.purify_b else 1 + iterates
    pixels = 12 * analysis.nside**2 * (_MAP * (components + working * at_once) + _SCRATCH)
    legendre = 16 * at_once * 4 * analysis.nside * reach
    return footprint_memory(analysis) + pixels + max(harmonic, legendre)


def tau_memory(layout: Layout) -> int:
    """Bytes that building τ and solving with it take."""
    return _TAU_COPIES * 8 * len(layout.modes) * most_modes(layout.sizes, layout.sectors) ** 2


def batch_memory(
    analysis: Analysis, layout: Layout, batch: int, threads: int = 1, *, injects: bool = False
) -> int:
    """Bytes that a task takes to measure `batch` skies, and to make them non-Gaussian."""
    lmax, injecting = analysis.keys.lmax, 0
    skies = _sky_memory(analysis, batch, lmax)
    if injects or analysis.keys.simulations.inject:
        lmax = min(continued_lmax(lmax), analysis.reach)
        injecting = 4 * _sky_memory(analysis, batch, lmax)
    kernel = footprint_memory(analysis) + _kernel_memory(analysis, layout, batch, threads, lmax)
    return skies + injecting + max(kernel, map_memory(analysis))


class LinearMemory(NamedTuple):
    """Bytes that a task of each step of the linear term takes, apart from the footprint.

    `phases` leaves out the bands, and `form` the skies, of which each takes `sky`.
    """

    phases: int
    alm: int
    form: int
    sky: int


def linear_memory(lmax: int, layout: Layout, precision: Precision) -> LinearMemory:
    """Those of the parity that needs most."""
    every = [modes for modes in layout.modes.values() if len(modes)]
    alm = (8 if precision == "single" else 16) * len(layout.sizes) * alm_size(lmax)
    # Generous for the lists of terms, the panels and the tables over ℓ.
    plans = sum(400 * linear_products(modes).matrix.nnz for modes in every) + 8192 * lmax + _SLACK
    forms = [form_memory(lmax, modes) for modes in every]
    return LinearMemory(
        phases=plans + max(phases_memory(lmax, modes, precision) for modes in every),
        alm=plans + max(alm_memory(lmax, modes, precision) for modes in every),
        form=plans + max(3 * alm, *(fixed for fixed, _ in forms)),
        sky=alm + max(each for _, each in forms) + 16 * math.prod(layout.shape),
    )


def memory_needs(analysis: Analysis, layout: Layout | None = None) -> dict[str, int]:
    """Those of the largest tasks, by their cause; `layout` is guessed until it is known."""
    keys = analysis.keys
    if layout is None:
        choice, count = basis_choice(analysis), len(keys.names)
        is_known = choice.size or choice.edges
        sizes = choice.sizes(keys.ranges) if is_known else (_TYPICAL_SIZE,) * count
        sectors = choice.sectors(count).union(*(entry.sectors for entry in analysis.templates))
        layout = Layout(keys.names, sizes, sectors)
    needs = {"the covariance of the modes; lower basis.size": tau_memory(layout)}
    if analysis.maps or analysis.sims or keys.simulations.count or analysis.acts_on_pixels:
        needs["one map; lower lmax or nside"] = batch_memory(analysis, layout, 1)
    return needs


def _sky_memory(analysis: Analysis, batch: int, lmax: int) -> int:
    return 16 * batch * len(analysis.keys.names) * alm_size(lmax)


def _kernel_memory(analysis: Analysis, layout: Layout, batch: int, threads: int, lmax: int) -> int:
    precision = analysis.keys.compute.precision
    return max(
        working_memory(lmax, modes, batch, precision, threads=threads)
        for modes in layout.modes.values()
    )
