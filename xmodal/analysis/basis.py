"""What [basis] asks for, with its defaults filled in."""

from dataclasses import replace
from typing import Any

import numpy as np

from xmodal.analysis.file import require_cosmology
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.keys import Keys, TemplateTable
from xmodal.analysis.templates import TemplateEntry, list_templates, shape_name
from xmodal.core.digest import digest
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.tables.table import read_table
from xmodal.modal.basis.families import BasisChoice, require_room

# A basis that holds these holds other smooth shapes nearly as well.
_GUIDES = {
    "local": {},
    "equilateral": {},
    "orthogonal": {},
    "quasi-single-field": {"nu": 0.8},
    "equilateral-collider": {"mu": 3.0, "c": 1.0},
    "spin-exchange": {"spin": 2.0},
    "log-oscillation": {"frequency": 3.0},
}
_CORRELATION_OF_GUIDES, _LARGEST_PRIMORDIAL = 0.9995, 16


def guide_templates(keys: Keys) -> list[TemplateEntry]:
    """The shapes that a primordial basis is adapted to, besides the analysis's own templates."""
    if keys.basis.kind != "primordial":
        return []
    require_cosmology(keys, 'basis.kind = "primordial"')
    if not {"T", "E"} & set(keys.names):
        raise InputError('basis.kind = "primordial" is for scalar shapes, which need T or E')
    tables = {
        f"the guide {name}": TemplateTable(shape=name, parameters=own)
        for name, own in _GUIDES.items()
    }
    return list_templates(keys.model_copy(update={"templates": tables}))


def basis_choice(analysis: Analysis) -> BasisChoice:
    """How the basis of an analysis is to be made."""
    keys, table, entries = analysis.keys, analysis.keys.basis, analysis.templates
    entries = [*entries, *guide_templates(keys)]
    custom = _custom_functions(keys) if table.function or table.file else {}
    adapts = entries and analysis.default_basis != "legendre"
    default = "custom" if custom else "bins" if table.edges else "adapted" if adapts else "legendre"
    kind: Any = table.kind or default
    is_radial = table.radial
    if is_radial is None and kind == "legendre" and not table.size:
        is_radial = "local" in (shape_name(*entry) for entry in keys.templates.items())
    choice = BasisChoice(
        kind,
        table.size,
        table.correlation or BasisChoice.correlation,
        None if table.edges is None else tuple(table.edges),
        table.parity or (None if entries else "both"),
        custom,
        require_cosmology(keys, "basis.radial") if is_radial else None,
    )
    if kind == "primordial":
        choice = replace(choice, kind="adapted")
        if not table.correlation:
            choice = replace(
                choice, correlation=_CORRELATION_OF_GUIDES, largest=_LARGEST_PRIMORDIAL
            )
    if not entries and not choice.is_fixed:
        raise InputError(
            "templates: none is given. Name one, such as local = {}; or, to measure with no "
            "template, give basis.size"
        )
    if choice.size or choice.edges:
        sectors = choice.sectors(len(keys.names)).union(*(entry.sectors for entry in entries))
        require_room(choice.sizes(keys.ranges), sectors)
    return choice


def basis_settings(analysis: Analysis) -> dict[str, Any]:
    """By key, all that the basis depends on but the spectra and the templates."""
    table, choice = analysis.keys.basis, basis_choice(analysis)
    wanted = table.correlation or BasisChoice.correlation
    return {
        "basis.kind": table.kind or choice.kind,
        "basis.size": choice.size,
        "basis.correlation": None if choice.size or choice.is_fixed else wanted,
        "basis.edges": table.edges,
        "basis.function": digest(dict(choice.custom)) if choice.custom else None,
        "basis.radial": table.radial,
        "basis.parity": table.parity,
        "basis.projection": table.projection,
    }


def _custom_functions(keys: Keys) -> dict[str, Floats]:
    """The user's basis functions, shape (function, ℓ from 0), by field."""
    table, functions = keys.basis, {}
    key = "basis.file" if table.file else "basis.function"
    rows = read_table(table.file, key=key).rows if table.file else None
    for field, (low, high) in zip(keys.names, keys.ranges, strict=True):
        ell = np.arange(low, high + 1)
        if rows is not None:
            values = rows[np.isin(rows[:, 0], ell)].T
            if not np.array_equal(values[0], ell):
                raise InputError(f"{key}: its first column must run through ell = {low} to {high}")
            values = values[1:]
        else:
            try:
                values = np.atleast_2d(np.asarray(table.function(field, ell), float))
            except Exception as error:
                raise InputError(
                    f"{key}: function('{field}', ell) fails: {type(error).__name__}: {error}"
                ) from error
        if values.ndim != 2 or values.shape[1] != ell.size or not np.isfinite(values).all():
            raise InputError(
                f"{key}: expected finite values of shape (function, {ell.size}) for {field}, and "
                f"found shape {values.shape} with {np.sum(~np.isfinite(values))} that are not"
            )
        functions[field] = np.pad(values, ((0, 0), (low, 0)))
    return functions
