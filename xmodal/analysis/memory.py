"""Estimates of the memory that tasks take, by which they are sized or refused."""

import math
from typing import NamedTuple

from xmodal.analysis.basis import basis_choice, guide_templates
from xmodal.analysis.inputs import Analysis
from xmodal.core.alm import alm_size
from xmodal.core.cubic.form import across_memory, sums_memory, working_memory
from xmodal.core.cubic.linear_term import alm_memory, form_memory, phases_memory
from xmodal.core.cubic.products import linear_products
from xmodal.core.sht.nodes import phase_bytes
from xmodal.core.types import DTYPES, Precision
from xmodal.modal.basis.families import most_modes
from xmodal.modal.calibration.response import MOST_AT_ONCE
from xmodal.modal.continuation import continued_lmax
from xmodal.modal.layout import Layout

_TYPICAL_SIZE = 6  # functions per field, until the basis is known
_TAU_COPIES = 4  # τ on the full and the observed sky, a factorisation, and one being saved
_SLACK = 2**26  # freed memory that the allocator keeps, where a task is sized to fill a worker
_VECTORS = 9  # sets of multipoles that a solve holds
_DENSE = 2**27  # the preconditioner's matrix
_SHAPES = 30_000  # for each ordered triplet, over the cube of the number of functions

# Bytes per pixel.
_MASK = 3  # a binary one takes 1 and an apodised one 4, and the lists of its holes less than 1
_PATTERN = 4
_READING = 3  # for the checks of a map from a file


def footprint_memory(analysis: Analysis) -> int:
    """Bytes that a process holds for masks and patterns of noise; at most two of each differ."""
    masks = min(len(analysis.pixels["mask"]), 2) or bool(analysis.has_maps)
    patterns = min(len(analysis.pixels["hits"]) + len(analysis.pixels["variance"]), 2)
    resident = analysis.map_size * (_MASK * masks + _PATTERN * patterns)
    return resident + (_weights_memory(analysis) if analysis.is_optimal else 0)


def map_memory(analysis: Analysis, reach: int | None = None) -> int:
    """Bytes that reading or simulating one sky up to `reach`, and weighting it, take."""
    if analysis.is_optimal:
        return solver_memory(analysis)
    fields, in_pixels = analysis.keys.names, analysis.acts_on_pixels
    polarised, components = bool({"E", "B"} & set(fields)), _count_maps(analysis)
    reach = reach or (analysis.reach if in_pixels else analysis.keys.lmax)
    sky = 16 * components * alm_size(reach)
    if analysis.mapped_on is None:
        return 3 * sky
    experiment, number = analysis.keys.experiment, _number_bytes(analysis)
    grid = analysis.mapped_on.finest.grid
    iterates = not grid.is_partial and (grid.nside < 512 or analysis.keys.lmax > 2 * grid.nside)
    copies = 1 + max(iterates, experiment.purify_b, _draws_coloured_noise(analysis))
    maps = number * components * copies + 3 * 8 * components * bool(experiment.filter)
    # Never at once: the coarser grids of inpainting, the checks, and a transform's work space.
    scratch = max(number * (1 + polarised) // 3 * experiment.inpaint, _READING * analysis.has_maps)
    transform = _phase_memory(analysis, reach) + number * components * alm_size(reach)
    pixels = grid.pixels
    return footprint_memory(analysis) + sky + pixels * maps + max(pixels * scratch, transform)


def solver_memory(analysis: Analysis) -> int:
    """`map_memory` with optimal weighting."""
    components, number = _count_maps(analysis), _number_bytes(analysis)
    is_coloured, reach = _draws_coloured_noise(analysis), analysis.reach
    copies = number * (2 + is_coloured) + 3 * 8 * bool(analysis.keys.experiment.filter)
    maps = analysis.map_size * components * copies
    vectors = (16 + _VECTORS * 2 * number * (1 + is_coloured)) * components * alm_size(reach)
    return footprint_memory(analysis) + maps + vectors + _phase_memory(analysis, reach)


def tau_memory(layout: Layout) -> int:
    """Bytes that building τ and solving with it take."""
    return _TAU_COPIES * 8 * len(layout.modes) * most_modes(layout.sizes, layout.sectors) ** 2


def shapes_memory(layout: Layout) -> int:
    """Bytes that expanding all primordial shapes takes: their sample of triangles, and τ."""
    fields = len(set(layout.fields) & {"T", "E"})
    return tau_memory(layout) + _SHAPES * fields**3 * max(max(layout.sizes) + 1, 12) ** 3


def batch_memory(analysis: Analysis, layout: Layout, batch: int, threads: int = 1) -> int:
    """Bytes that a task takes to measure `batch` skies, and to make them non-Gaussian."""
    lmax, injecting = analysis.keys.lmax, 0
    skies = _sky_memory(analysis, batch, lmax) * _number_bytes(analysis) // 8
    if analysis.keys.simulations.inject:
        lmax = min(continued_lmax(lmax), analysis.reach)
        injecting = 4 * _sky_memory(analysis, batch, lmax)
    kernel = footprint_memory(analysis) + _kernel_memory(analysis, layout, batch, threads, lmax)
    return injecting + max(kernel, skies + map_memory(analysis))


def round_memory(analysis: Analysis, layout: Layout) -> int:
    """Bytes that the rounds of the response take, on one pair of skies at a time."""
    lmax, wide, skies = analysis.keys.lmax, continued_lmax(analysis.keys.lmax), 2 + MOST_AT_ONCE
    # The pair and what is added to it; the pair observed and as a control, and the rest as either.
    held = _sky_memory(analysis, skies, wide) + _sky_memory(analysis, 4 + MOST_AT_ONCE, lmax)
    precision = analysis.keys.compute.precision
    kernel = max(across_memory(wide, own, skies, precision) for own in layout.modes.values())
    return held + max(footprint_memory(analysis) + kernel, map_memory(analysis, wide))


def pool_memory(analysis: Analysis, layout: Layout, skies: int) -> int:
    """Bytes that observing so many `skies`, and measuring their sums, take."""
    kernel = footprint_memory(analysis) + _sums_memory(analysis, layout, skies)
    return _sky_memory(analysis, skies, analysis.keys.lmax) // 2 + max(kernel, map_memory(analysis))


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
        entries = [*analysis.templates, *guide_templates(keys)]
        is_known = choice.size or choice.edges
        sizes = choice.sizes(keys.ranges) if is_known else (_TYPICAL_SIZE,) * count
        sectors = choice.sectors(count).union(*(entry.sectors for entry in entries))
        layout = Layout(keys.names, sizes, sectors)
    needs = {"the covariance of the modes; lower basis.size": tau_memory(layout)}
    if keys.basis.kind == "primordial":
        needs["the primordial shapes; lower basis.size"] = shapes_memory(layout)
    parts = len(analysis.templates) * layout.shape[1]
    needs["the covariance of the templates; scan fewer points"] = _TAU_COPIES * 8 * parts**2
    if analysis.maps or analysis.sims or keys.simulations.count or analysis.acts_on_pixels:
        needs["one map; lower lmax or nside"] = batch_memory(analysis, layout, 1)
    return needs


def _count_maps(analysis: Analysis) -> int:
    scalars = set(analysis.keys.names) - {"E", "B"}
    return len(scalars) + 2 * (len(scalars) < len(analysis.keys.names))


def _weights_memory(analysis: Analysis) -> int:
    """Of the maps of inverse noise, and of the preconditioner."""
    number, copies = _number_bytes(analysis), 1 + _draws_coloured_noise(analysis)
    maps = min(_count_maps(analysis), len(analysis.keys.names)) * analysis.map_size
    levels = _count_maps(analysis) * 3 * analysis.reach**2
    return number * copies * (maps + levels) + _DENSE


def _phase_memory(analysis: Analysis, lmax: int) -> int:
    on, dtype = analysis.mapped_on, DTYPES[analysis.keys.compute.precision]
    return phase_bytes(on.finest.grid, lmax, dtype) if on else 0


def _number_bytes(analysis: Analysis) -> int:
    return 4 if analysis.keys.compute.precision == "single" else 8


def _draws_coloured_noise(analysis: Analysis) -> bool:
    is_uneven = analysis.pixels["hits"] or analysis.pixels["variance"]
    return bool(is_uneven) and any(
        own.file is not None for own in analysis.keys.experiment.noise.values()
    )


def _sums_memory(analysis: Analysis, layout: Layout, skies: int) -> int:
    keys = analysis.keys
    return max(
        sums_memory(keys.lmax, own, skies, keys.compute.precision) for own in layout.modes.values()
    )


def _sky_memory(analysis: Analysis, batch: int, lmax: int) -> int:
    return 16 * batch * len(analysis.keys.names) * alm_size(lmax)


def _kernel_memory(analysis: Analysis, layout: Layout, batch: int, threads: int, lmax: int) -> int:
    precision = analysis.keys.compute.precision
    return max(
        working_memory(lmax, modes, batch, precision, threads=threads)
        for modes in layout.modes.values()
    )
