"""The CPU seconds of each kind of work, on one core of an AMD EPYC (Zen 3).

The powers of lmax follow from the algorithms. The factors are fitted to timed runs, which
`benchmarks/plan.py` repeats.
"""

from xmodal.analysis.keys import TemplateTable
from xmodal.analysis.templates import TemplateEntry, shape_name
from xmodal.core.alm import alm_size
from xmodal.core.cubic.products import linear_products
from xmodal.modal.layout import Layout
from xmodal.planning.sizes import Job

GUIDES = 7
"""The shapes that a primordial basis is adapted to."""

_ODD = 3.4  # times the cost of even parity, for its transforms with spin
_BY_RANK = {"local": 0.3, "equilateral": 1.35, "orthogonal": 1.35, "flattened": 1.35}


def leg_transforms(job: Job, layout: Layout, lmax: int) -> float:
    """From one sky's multipoles to a map for each leg."""
    parities = sum(_ODD if p == "odd" else 1 for p, own in layout.modes.items() if len(own))
    return _precision(job) * parities * sum(layout.sizes) * lmax**2 * (2.4e-11 * lmax + 5.5e-9)


def products(job: Job, layout: Layout, lmax: int) -> float:
    """The integrals of all products of three such maps, which may first be summed over skies."""
    modes = sum(len(own) * (_ODD if p == "odd" else 1) for p, own in layout.modes.items())
    return _precision(job) * lmax**2 * (1.7e-10 * modes + 2e-9 * sum(layout.sizes))


def cubic(job: Job, layout: Layout, lmax: int) -> float:
    """β of one sky."""
    return leg_transforms(job, layout, lmax) + products(job, layout, lmax)


def through_pixels(job: Job) -> float:
    """Making the maps of one sky, masking them and taking their multipoles."""
    analysis, names = job.analysis, set(job.analysis.keys.names)
    if analysis.mapped_on is None:
        return 0.0
    grid, lmax = analysis.mapped_on.finest.grid, analysis.keys.lmax
    maps = 1.3 * len(names - {"E", "B"}) + 1.7 * bool(names & {"E", "B"})
    # Coarse pixels take several passes to be exact, and purifying B takes six more.
    passes = 2.2 if grid.nside and (grid.nside < 512 or lmax > 2 * grid.nside) else 1
    passes += 4 * (analysis.keys.experiment.purify_b and "B" in names)
    rings = min(len(grid.theta), 1.5 * lmax + 150)  # the rest are interpolated
    each = 2.8e-8 * grid.pixels + 7e-11 * rings * lmax**2
    return 0.015 + _precision(job) ** 0.75 * maps * passes * each


def observing(job: Job) -> float:
    """From a drawn sky to its weighted multipoles."""
    keys = job.analysis.keys
    drawing = 0.002 + 1e-7 * len(keys.names) * alm_size(keys.lmax)
    if job.is_uniform:
        return drawing
    return drawing + through_pixels(job) * (1 + job.has_wiener_filter * 0.7 * job.iterations)


def reading(job: Job) -> float:
    """One of the user's skies, with the checks of its power."""
    analysis, lmax = job.analysis, job.analysis.keys.lmax
    checks = 0.02 + len(analysis.keys.names) * lmax**2 * (1e-10 * lmax + 3e-7)
    return checks + 2e-8 * analysis.map_size * len(analysis.keys.names)


def building(job: Job, entry: TemplateEntry, lmax: int) -> float:
    """The radial integrals of a template that is not cached."""
    table = job.analysis.keys.templates[entry.entry]
    shape, fields = shape_name(entry.entry, table), min(len(job.analysis.keys.names), 2)
    if is_tabulated(table) or shape in ("lensing", "point-sources"):
        return 0.0
    if entry.may_be_odd or shape == "tensor":
        return 10 + 0.1 * min(lmax, 600)
    return fields * (0.15 + 7e-4 * lmax) * (1 if shape in _BY_RANK or entry.point else 2.5)


def projecting(job: Job, entry: TemplateEntry, lmax: int) -> float:
    """The overlaps of a template with the candidates for a basis."""
    table, fields = job.analysis.keys.templates[entry.entry], len(job.analysis.keys.names)
    triplets = len({triplet for _, triplet in entry.sectors})
    by_triangle = len(entry.sectors) / 4 * (8e-3 * lmax + 2.6e-8 * lmax**3)
    if is_tabulated(table):
        return by_triangle
    if entry.may_be_odd:
        return 0.09 * min(lmax, 600) * (triplets / 10) ** 1.5 + by_triangle / 4
    rank = _BY_RANK.get(shape_name(entry.entry, table) or "", 0.25 if entry.point else 0.6)
    return 2.2e-3 * rank * lmax * (min(fields, 2) / 2) ** 3.3


def guides(job: Job) -> tuple[float, float]:
    """`building` and `projecting` of the shapes that a primordial basis is adapted to."""
    fields, lmax = min(len(job.analysis.keys.names), 2) * job.is_primordial, job.analysis.keys.lmax
    return 13 * fields * (0.15 + 7e-4 * lmax), 0.014 * lmax * (fields / 2) ** 3.3


def searching(job: Job) -> float:
    """For the best basis among those candidates."""
    keys, templates = job.analysis.keys, job.analysis.templates
    if job.knows_basis and keys.basis.kind not in (None, "adapted", "primordial"):
        return 0.0
    triplets = job.layout.shape[1]
    odd = 12 * (triplets / 10) ** 1.5 * any(own.may_be_odd for own in templates)
    modes = sum(map(len, job.layout.modes.values()))
    return bool(templates or job.is_primordial) * (0.1 + 5e-4 * keys.lmax + 2e-6 * modes**2 + odd)


def factorising(layout: Layout) -> float:
    """Building τ, and solving with it."""
    return sum(8e-7 * len(own) ** 2 + 1e-10 * len(own) ** 3 for own in layout.modes.values())


def pair_bytes(job: Job) -> int:
    """Of the multipoles of the simulations' mean products, which the linear term takes."""
    pairs = sum(linear_products(own).shape[0] for own in job.layout.modes.values() if len(own))
    return 8 * pairs * alm_size(job.analysis.keys.lmax)


def is_tabulated(table: TemplateTable) -> bool:
    """Whether a template has to be summed triangle by triangle."""
    return bool(table.file or table.form in ("reduced", "angle-averaged"))


def _precision(job: Job) -> float:
    return 2.0 if job.analysis.keys.compute.precision == "double" else 1.0
