"""The entries of [contaminants]: signals in the data that bias the amplitudes of the templates.

`theory.lensing_bias` is a short way to write one more entry, and is on by default. A contaminant
with a free amplitude also joins the templates, since its own score is needed to marginalise it.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from xmodal.analysis.cuts import Cut, narrowed_template
from xmodal.analysis.delensing import is_wholly_delensed
from xmodal.analysis.keys import Keys
from xmodal.analysis.skies import SkyFile, find_skies_in
from xmodal.analysis.sources import camb_spectra
from xmodal.analysis.template_keys import LENSING, ContaminantTable
from xmodal.analysis.templates import TemplateEntry, list_templates, shape_name
from xmodal.core.modes import triplet_label
from xmodal.core.types import Support
from xmodal.errors import InputError

LensingTreatment = Literal["report", "subtract", "ignore"]

ERROR_SOURCES = ("gaussian", "excess scatter", "finite simulations")
"""The first lines of an error budget. Lensing follows, and then each contaminant by its label."""

_WITHOUT_NATURAL_SIZE = ("point-sources", "cib")


@dataclass(frozen=True, repr=False)
class Contaminant:
    """One entry of [contaminants], which is a bispectrum or some maps.

    Attributes
    ----------
    template
        Its bispectrum at unit amplitude. None if it is given as maps, or has no signal in a cut.
    skies
        Its maps or a_ℓm, each of which is one realisation of it.
    """

    label: str
    table: ContaminantTable
    template: TemplateEntry | None = None
    skies: Sequence[SkyFile] = ()

    @property
    def is_lensing(self) -> bool:
        """Whether it is the whole bispectrum of CMB lensing."""
        return self.table.is_written_as(self.label, ContaminantTable(), LENSING)

    @property
    def amplitude(self) -> float:
        """The stated amplitude. By default that is 1, or 0 if it is to be fitted."""
        if self.table.amplitude is not None:
            return self.table.amplitude
        return 0.0 if self.table.is_free else 1.0

    @property
    def error(self) -> float:
        """The stated error of its amplitude; 0 if that is to be fitted."""
        return 0.0 if isinstance(self.table.error, str) else self.table.error


def lensing_treatment(keys: Keys) -> LensingTreatment:
    """Return what is done about the bias from lensing.

    By default it is reported if the spectra are CAMB's lensed ones, and there are amplitudes in
    T or E for it to bias. A null test has no signal, and so no bias. Nor has a sky
    that is wholly delensed.
    """
    if keys.data.null or is_wholly_delensed(keys):
        return "ignore"
    if _lensing_labels(keys):
        return "subtract"
    if keys.theory.lensing_bias:
        return keys.theory.lensing_bias
    is_lensed = camb_spectra(keys.theory.spectra) == "lensed"
    is_biased = is_lensed and keys.has_amplitudes and keys.has_t_or_e
    return "report" if is_biased else "ignore"


def list_contaminants(keys: Keys) -> list[Contaminant]:
    """Return every contaminant of an analysis, lensing among them, with its files inspected."""
    if keys.data.null:
        return []
    tables = dict(keys.contaminants)
    if lensing_treatment(keys) != "ignore" and not _lensing_labels(keys):
        tables[LENSING] = ContaminantTable()
    _check_labels(keys)
    if is_wholly_delensed(keys):
        tables = {label: tables[label] for label in tables if label not in _lensing_labels(keys)}

    contaminants = []
    for label, table in tables.items():
        if table.is_given_as_skies:
            skies = find_skies_in(table, f"contaminants.{label}", keys)
            contaminants.append(Contaminant(label, table, skies=skies))
        else:
            contaminants.append(Contaminant(label, table, _template_entry(keys, label, table)))
    _refuse_double_subtraction(keys, contaminants)
    _require_amplitudes(tables)
    return contaminants


def check_overlaps(
    keys: Keys, templates: Sequence[TemplateEntry], contaminants: Sequence[Contaminant]
) -> None:
    """Refuse a template that is a contaminant in some of its sectors, but not in the others.

    The contaminant is then neither its signal, which it keeps, nor a bias, which is subtracted.
    """
    for template, bispectrum in itertools.product(
        templates, _removed_bispectra(keys, contaminants)
    ):
        shared = template.shared_sectors(bispectrum)
        if shared and not template.is_part_of(bispectrum):
            raise InputError(
                f"templates.{template.label}: in {_triplets_as_text(keys, shared)} it is the "
                f"bispectrum of contaminants.{bispectrum.label}, and would lose its own signal "
                "there. Restrict it by triplets, parity or counts, so that it lies wholly within "
                "that contaminant or wholly outside it"
            )


def removed_among(keys: Keys, contaminants: Sequence[Contaminant]) -> list[Contaminant]:
    """Return the contaminants that are taken out: all, unless the `keys` only report lensing."""
    is_reported = lensing_treatment(keys) == "report"
    return [entry for entry in contaminants if not (is_reported and entry.is_lensing)]


def in_cut(contaminant: Contaminant, whole_fields: tuple[str, ...], cut: Cut) -> Contaminant:
    """Return a contaminant of the whole analysis as one of its cuts sees it."""
    if contaminant.template is None:
        return contaminant
    if not any(set(triplet) <= set(cut.rows) for _, triplet in contaminant.template.sectors):
        return replace(contaminant, template=None)
    table = narrowed_template(contaminant.table, whole_fields, cut.keys.names, kept_labels=())
    return replace(contaminant, template=_template_entry(cut.keys, contaminant.label, table))


def _template_entry(keys: Keys, label: str, table: Any) -> TemplateEntry:
    """Return the bispectrum of a contaminant, as if it were the only entry of [templates]."""
    with _blaming_contaminant(label):
        (entry,) = list_templates(keys.model_copy(update={"templates": {label: table}}))
    return entry


@contextlib.contextmanager
def _blaming_contaminant(label: str) -> Iterator[None]:
    """Make an `InputError` on the template with this `label` name the contaminant instead."""
    try:
        yield
    except InputError as error:
        message = str(error).replace(f"templates.{label}", f"contaminants.{label}")
        raise InputError(message) from error.__cause__


def _lensing_labels(keys: Keys) -> list[str]:
    """Return the labels of the entries of [contaminants] that are the whole of lensing."""
    tables = keys.contaminants.items()
    return [label for label, table in tables if Contaminant(label, table).is_lensing]


def _require_amplitudes(tables: Mapping[str, ContaminantTable]) -> None:
    """Refuse to take 1 as the amplitude of a shape that has no natural size."""
    for label, table in tables.items():
        shape = None if table.is_given_as_skies else shape_name(label, table)
        if shape in _WITHOUT_NATURAL_SIZE and table.amplitude is None and not table.is_free:
            raise InputError(
                f"contaminants.{label}: the shape {shape} has no natural size; give its amplitude, "
                'or fit it with error = "free"'
            )


def _check_labels(keys: Keys) -> None:
    """Refuse labels that are taken, and an entry of lensing that `theory.lensing_bias` denies."""
    for label in keys.contaminants.keys() & ERROR_SOURCES:
        raise InputError(
            f"contaminants.{label}: the error budget has a line of that name; rename it"
        )
    if _lensing_labels(keys) and keys.theory.lensing_bias in ("report", "ignore"):
        raise InputError(
            f"contaminants.{_lensing_labels(keys)[0]} subtracts the bias from lensing, but "
            f'theory.lensing_bias is "{keys.theory.lensing_bias}"; remove one of the two'
        )
    if LENSING in keys.contaminants and LENSING not in _lensing_labels(keys):
        raise InputError(
            f"contaminants.{LENSING}: that label is kept for the whole of CMB lensing; give this "
            "entry another label, and name its shape"
        )


def _refuse_double_subtraction(keys: Keys, contaminants: Sequence[Contaminant]) -> None:
    """Refuse two contaminants that are the same bispectrum in any sector."""
    for first, second in itertools.combinations(_removed_bispectra(keys, contaminants), 2):
        if shared := first.shared_sectors(second):
            raise InputError(
                f"contaminants.{first.label}: in {_triplets_as_text(keys, shared)} its bispectrum "
                f"is also that of {second.label}, and would be subtracted twice; keep one of the "
                "two, or restrict them so that they share nothing"
            )


def _removed_bispectra(keys: Keys, contaminants: Sequence[Contaminant]) -> list[TemplateEntry]:
    """Return the bispectrum of each contaminant that is taken out, and is not given as maps."""
    return [entry.template for entry in removed_among(keys, contaminants) if entry.template]


def _triplets_as_text(keys: Keys, sectors: Support) -> str:
    """Name the triplets of some sectors for a message, as in "TTT, TTE"."""
    triplets = sorted({triplet for _, triplet in sectors})
    return ", ".join(triplet_label(keys.names, triplet) for triplet in triplets)
