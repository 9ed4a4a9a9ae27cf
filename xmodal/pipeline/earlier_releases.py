"""All code that exists only so that the stores of earlier releases still open and extend.

The rest of the package knows the present forms alone. What an earlier release wrote is brought
into them here, as it is read, and no file is rewritten for that purpose:

| what is read                 | function                |
|------------------------------|-------------------------|
| the tree of results          | `upgrade_tree`          |
| the record of the analysis   | `upgrade_provenance`    |
| the name of a checkpoint     | `former_key`            |
| the content of a checkpoint  | `upgrade_checkpoint`    |
| an input that is a DataArray | `with_arrays_as_stored` |

Two releases called themselves 0.1.0, and are known here by their commits: adeb5fb, the first, and
b4500df. The sentences below are what they wrote, so they must never be reworded.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmodal.analysis.entries import Listed, content_key
from xmodal.analysis.footprint import remarks_on_noise_maps
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.keys import Keys
from xmodal.analysis.model import make_model
from xmodal.analysis.roles import roles_among_templates
from xmodal.analysis.skies import SkyFile, find_skies
from xmodal.analysis.sources import Source
from xmodal.analysis.template_keys import LENSING, Skies, TemplateTable
from xmodal.analysis.templates import shape_name
from xmodal.core.types import Arrays
from xmodal.errors import InputError
from xmodal.io.labelled.skies import is_in_memory
from xmodal.io.labelled.sources import IN_MEMORY, LabelledInput
from xmodal.io.store.identity import with_basis_id
from xmodal.io.store.variables import variable, with_triplet_fields
from xmodal.modal.errors import ErrorModel
from xmodal.planning.activities import Counted
from xmodal.remarks import INPUT_CONVERTED, Level, Remark, note, remarks_to_array
from xmodal.stages.errors import (
    SimulatedAmplitudes,
    Verdict,
    simulated_amplitudes,
    with_errors,
)
from xmodal.stages.score_model import lensing_as_only_contaminant

READERS_REVISION = 3
"""Is raised when a release reads some file to other values than the last one did."""

_FORMER_SETTING_NAMES = {
    "derived.unobserved_pixels": "data.maps (their unobserved pixels)",
    "derived.simulated_maps": "data (maps or alms)",
    "derived.solver": "experiment.weighting (its solver)",
    "derived.injects_exact_templates": "cuts (with simulations.inject)",
}
_PRESENT_COUNTER_NAMES = {
    "pair averages": Counted.PAIR_AVERAGES,
    "linear terms": Counted.LINEAR_TERMS,
    "responses to the mask": Counted.RESPONSES,
}
_FORMER_WARNING_PREFIX = "Warning: "
_FORMER_CONVERSION_SUFFIX = "It is converted accordingly."
_CODE_OF_SENTENCES = "from-earlier-release"

# adeb5fb had none of these keys, and behaved as if they had these values.
_SETTINGS_THAT_ADEB5FB_LACKS = {
    "experiment.filter": None,
    "experiment.weighting": "isotropic",
    "data.null": False,
    "derived.injects_exact_templates": False,
}
# By the code of a remark that marks a corrected reading, the revision of the readers that made it.
_READERS_THAT_CORRECTED = {
    INPUT_CONVERTED: 2,
    "units-overruled": 3,
    "unit-inherited": 3,
    "units-numbered-from-zero": 3,
    "pixel-window-in-beam": 3,
    "deconvolved-by-asides": 3,
    "short-spectrum-is-dl": 3,
    "columns-numbered": 3,
}
_MARK_OF_PRESENT_ROUNDS = "-rounds-"  # which the names of the rounds of earlier releases lack


def upgrade_tree(tree: xr.DataTree) -> xr.DataTree:
    """Bring an opened store into the present layout, in place, and return it.

    adeb5fb named the basis of β and α in their attributes alone, so `basis_id` is added. Neither it
    nor b4500df had `error`, so that is worked out from what they stored. Their triplets also gain
    the coordinates `field1`, `field2` and `field3`, and lensing becomes a contaminant.
    """
    if "results" in tree.children and "lensed_simulations" not in tree["results"].attrs:
        _add_roles(tree)
    if "results" in tree.children and "error_rule" not in tree["results"].attrs:
        _add_errors(tree)
    for node in tree.subtree:
        if "triplet" in node.dims and "field1" not in node.coords:
            node.dataset = with_triplet_fields(node.to_dataset(inherit=False))
        if "basis_id" in node.coords or "q" in node:
            continue
        over_modes = (array for array in node.data_vars.values() if "mode" in array.dims)
        identities = [array.attrs["basis"] for array in over_modes if array.attrs.get("basis")]
        if identities:
            node.dataset = with_basis_id(node.to_dataset(inherit=False), identities[0])
    return tree


def upgrade_provenance(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Return a store's attribute `provenance` in the form that this release writes."""
    if not provenance:
        return {}
    upgraded = {"unlisted": {}, **provenance}

    present_names = {former: name for name, former in _FORMER_SETTING_NAMES.items()}
    settings = _rename(provenance["settings"], present_names)
    upgraded["settings"] = {**_SETTINGS_THAT_ADEB5FB_LACKS, **settings}
    upgraded["progress"] = _rename(provenance.get("progress", {}), _PRESENT_COUNTER_NAMES)

    for table in ("data", "simulations"):
        upgraded[table] = [_upgrade_sky(record) for record in provenance.get(table, [])]
    return upgraded


def former_key(key: Any) -> Any:
    """Return the key of a step as 0.1.0 spelt it, under which its checkpoints may still lie."""
    if isinstance(key, Mapping):
        parts = {name: former_key(part) for name, part in key.items()}
        return _rename(parts, _FORMER_SETTING_NAMES)
    if isinstance(key, list | tuple):
        return [former_key(part) for part in key]
    return key


def upgrade_checkpoint(arrays: Arrays) -> Arrays:
    """Return the arrays of a checkpoint with any sentences of 0.1.0 turned into remarks."""
    if "notes" not in arrays:
        return arrays
    upgraded = dict(arrays)
    upgraded["remarks"] = remarks_to_array(map(_parse_sentence, upgraded.pop("notes")))
    if "warnings" in upgraded:  # as a sky of the user's has
        from_checks = [_parse_sentence(text, Level.WARNING) for text in upgraded.pop("warnings")]
        if fault := str(upgraded.pop("fault", "")):
            from_checks.append(Remark(Level.ERROR, _CODE_OF_SENTENCES, fault))
        upgraded["check_remarks"] = remarks_to_array(from_checks)
    return upgraded


def with_arrays_as_stored(keys: Keys, provenance: Mapping[str, Any]) -> Keys:
    """Return `keys` with plain arrays for those DataArrays that a store knows as such.

    Earlier releases dropped all labels, so their stores know a DataArray by another key. It is
    replaced only if its labels make no difference to how it is read.
    """
    if not provenance:
        return keys
    tables = {
        name: _with_skies_as_stored(keys, getattr(keys, name), provenance[name])
        for name in ("data", "simulations")
    }
    stored = json.dumps(provenance["settings"])
    pixel_maps = {
        kind: {
            field: source.with_parts(partial(_pixel_map_as_stored, kind, stored))
            for field, source in getattr(keys.experiment, kind).items()
        }
        for kind in ("mask", "hits", "variance")
        if getattr(keys.experiment, kind)
    }
    experiment = keys.experiment.model_copy(update=pixel_maps)
    return keys.model_copy(update={**tables, "experiment": experiment})


def checkpoints_of_first_release(provenance: Mapping[str, Any]) -> dict[str, str]:
    """Return, by kind, the checkpoints of the skies that adeb5fb measured; none for a later store.

    Their names cannot be worked out again, and their maps may be gone, so a run takes them over.
    """
    cubic = provenance.get("cubic_stage")
    return {"cubic": cubic, "alm": cubic.replace("cubic", "alm")} if cubic else {}


def pointer_to_first_release(inherited: Mapping[str, str]) -> dict[str, str]:
    """Return the entry of `provenance` by which later runs find those same checkpoints."""
    return {"cubic_stage": inherited["cubic"]} if "cubic" in inherited else {}


def misread_files(provenance: Mapping[str, Any], remarks: Iterable[Remark]) -> list[str]:
    """Return the files whose stored results are wrong because an earlier release misread them.

    They are known by this release's `remarks`, which are taken only for a store of an earlier one.
    """
    stored_revision = provenance.get("readers", 1)
    if not provenance or stored_revision >= READERS_REVISION:
        return []
    misread = (
        remark.subject
        for remark in remarks
        if _READERS_THAT_CORRECTED.get(remark.code, 0) > stored_revision
    )
    return list(dict.fromkeys(misread))


def remarks_on_reading(analysis: Analysis) -> Iterator[Remark]:
    """Read the inputs again and yield the remarks on them, since checkpoints have older ones."""
    for sky in (*analysis.maps, *analysis.sims):
        yield from sky.notes
    on_tables: list[Remark] = []
    make_model(analysis, in_pixels=analysis.acts_on_pixels, notes=on_tables)
    yield from on_tables
    if analysis.mapped_on:
        yield from remarks_on_noise_maps(analysis.pixels, analysis.mapped_on)


def repeated_work(
    analysis: Analysis, stored: Mapping[str, Any], starting: Mapping[str, Any]
) -> Iterator[Remark]:
    """Yield a note on each piece of an earlier release's work that a run is about to do again.

    `stored` is the progress in the store's record, and `starting` that of the run.
    """

    def items(progress: Mapping[str, Any], counted: Counted) -> list[str]:
        return list(progress.get(counted, {}).get("items", []))

    stored_skies = items(stored, Counted.SIMULATIONS)
    new_skies = items(starting, Counted.SIMULATIONS)
    if stored_skies and new_skies and set(stored_skies).isdisjoint(new_skies) and not analysis.sims:
        yield note(
            "simulations-redrawn",
            "The store's simulations were drawn by an earlier release and cannot be continued, so "
            "all are recomputed. Results change within the simulations' noise.",
        )

    stored_rounds = items(stored, Counted.RESPONSES)
    is_from_earlier_release = stored_rounds and _MARK_OF_PRESENT_ROUNDS not in stored_rounds[0]
    if is_from_earlier_release and items(starting, Counted.RESPONSES):
        yield note(
            "response-remeasured",
            "The store's response to the mask and its sigma are from an earlier release, and are "
            "measured again. Results change within their Monte Carlo errors.",
        )


def _with_skies_as_stored(keys: Keys, table: Skies, records: Iterable[Mapping[str, Any]]) -> Skies:
    """Do the work of `with_arrays_as_stored` for [data] or [simulations]."""
    stored_keys = {
        record["key"]
        for record in records
        if record["name"].startswith(IN_MEMORY) and not record.get("is_labelled")
    }
    kind = "maps" if table.maps else "alms"
    if not stored_keys or not getattr(table, kind):
        return table

    def sky_of(entry: Listed) -> SkyFile:
        only_entry = table.model_copy(update={kind: [entry]})
        return find_skies(keys.model_copy(update={"data": only_entry}), "data")[0]

    def as_stored(entry: Listed) -> Listed:
        labelled = [file for file in entry.files if isinstance(file, LabelledInput)]
        if not labelled or not all(map(_is_lone_array, labelled)):
            return entry
        plain_entry = entry.with_files(_without_labels)
        try:
            plain_sky = sky_of(plain_entry)
        except InputError:  # so no earlier release has read it
            return entry
        is_same = plain_sky.key in stored_keys and _are_read_alike(plain_sky, sky_of(entry), keys)
        return plain_entry if is_same else entry

    return table.model_copy(update={kind: [as_stored(entry) for entry in getattr(table, kind)]})


def _pixel_map_as_stored(kind: str, stored_settings: str, source: Source) -> Source:
    """Do the work of `with_arrays_as_stored` for a noise map, or for one factor of a mask."""
    file = source.file
    if not (isinstance(file, LabelledInput) and _is_lone_array(file)):
        return source
    if file.given.ndim > 1 or not is_in_memory(file.given.variable):
        return source

    sky = file.stacks[0].skies[0]
    stated_ordering = getattr(sky.description.geometry, "ordering", None)
    is_reordered = sky.label_planes or stated_ordering not in (None, source.ordering or "ring")
    has_telling_unit = kind == "variance" and any(sky.description.units)
    if is_reordered or has_telling_unit:
        return source
    values = file.given.values
    is_stored = content_key(values) in stored_settings
    return source.model_copy(update={"file": values}) if is_stored else source


def _is_lone_array(labelled: LabelledInput) -> bool:
    """Tell whether an input is a DataArray of one sky, which earlier releases took too."""
    if not (isinstance(labelled.given, xr.DataArray) and labelled.given.ndim <= 2):
        return False
    try:
        return len(labelled.stacks[0].skies) == 1
    except InputError:  # the run will report it, with its key
        return False


def _without_labels(file: Any) -> Any:
    return file.given.values if isinstance(file, LabelledInput) else file


def _are_read_alike(first: SkyFile, second: SkyFile, keys: Keys) -> bool:
    """Tell whether two skies give the same values for the fields in use."""
    if first.kind == "alms":
        lmax = [lmax for _, lmax in keys.ranges]
        alm, other_alm = (sky.read_alm(keys.names, lmax)[0] for sky in (first, second))
        return np.array_equal(alm, other_alm)
    maps, other_maps = (sky.read_maps(keys.names, float)[0] for sky in (first, second))
    return maps.keys() == other_maps.keys() and all(
        np.array_equal(maps[name], other_maps[name], equal_nan=True) for name in maps
    )


def _add_roles(tree: xr.DataTree) -> None:
    """Give the templates their roles, and any subtracted lensing as a contaminant."""
    templates = tree.children["templates"]
    labels = templates.dataset["template"].values.tolist()
    tables = {
        label: TemplateTable.model_construct(**table)
        for label, table in tree.attrs["analysis"].get("templates", {}).items()
    }
    is_subtracted = tree["results"].attrs.get("lensing_bias") == "subtract"
    has_contaminant = is_subtracted and "data" in tree.children and "beta_lensing" in tree["data"]
    if has_contaminant:
        lensing = lensing_as_only_contaminant(
            "contaminant_beta", tree["data"].dataset["beta_lensing"]
        )
        templates.dataset = templates.to_dataset(inherit=False).assign(lensing)
    roles = roles_among_templates(labels, tables, contaminant_count=int(has_contaminant))
    for row, label in enumerate(labels):
        if label in tables and shape_name(label, tables[label]) == LENSING:
            roles.is_part_of[row] = True
            roles.is_all_of[row] = not tables[label].is_restricted
    for name, flags in roles._asdict().items():
        if flags.any():
            templates[name] = variable(name, flags)


def _add_errors(tree: xr.DataTree) -> None:
    """Put `error` beside every `sigma`, by the rule that a run of this release would choose."""
    model = ErrorModel()
    inject = tree.attrs["analysis"].get("simulations", {}).get("inject", {})
    has_injection = any(any(a.values()) if isinstance(a, Mapping) else a for a in inject.values())
    if "simulations" in tree.children:
        simulations = tree["simulations"].to_dataset()
        if simulations["beta_linear"].isel(sim=0).any():
            model = ErrorModel(linear_term_simulations=simulations.sizes["sim"])
        amplitudes = simulated_amplitudes(tree["results"].to_dataset(), simulations)
        for node in tree.subtree:
            if "fnl_simulated" in node.data_vars:  # a scan or the cuts
                group = node.to_dataset()
                amplitudes.append(SimulatedAmplitudes("", group["fnl_simulated"], group))
        if not has_injection:
            model = Verdict.on(amplitudes, model).applied_to(model)

    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        if "sigma" in group or node.path == "/results":
            node.dataset = with_errors(group, model)
        elif node.path == "/likelihood":
            node.attrs.update(model.to_attrs(), has_injection=int(has_injection))
        elif "beta" in group and model.linear_term_simulations:
            node["beta"].attrs["linear_term_simulations"] = model.linear_term_simulations


def _upgrade_sky(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the record of one of the user's skies with remarks in place of sentences."""
    upgraded = dict(record)
    if "notes" in upgraded:
        sentences = upgraded.pop("notes")
        upgraded["remarks"] = [_parse_sentence(text).to_record() for text in sentences]
    return upgraded


def _parse_sentence(sentence: str, level: Level = Level.NOTE) -> Remark:
    """Turn a sentence of 0.1.0 into a remark. Its wording was all that told its kind."""
    text = str(sentence)
    if text.startswith(_FORMER_WARNING_PREFIX):
        level = Level.WARNING
        text = text.removeprefix(_FORMER_WARNING_PREFIX)
    code = INPUT_CONVERTED if text.endswith(_FORMER_CONVERSION_SUFFIX) else _CODE_OF_SENTENCES
    subject, colon, fact = text.partition(": ")
    return Remark(level, code, fact, subject) if colon else Remark(level, code, text)


def _rename(table: Mapping[str, Any], new_names: Mapping[str, str]) -> dict[str, Any]:
    return {new_names.get(name, name): value for name, value in table.items()}
