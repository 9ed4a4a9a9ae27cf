"""Results as the plain values of a JSON document."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

import xarray as xr

from xmodal.engine.log import LOGGER
from xmodal.storage.urls import redact
from xmodal.view.tables import Table, tables_of


def results_document(tree: xr.DataTree, store: str) -> dict[str, Any]:
    """All tables of a store, with its notes and warnings."""
    document = tables_document(tables_of(tree), tree.attrs.get("warnings", ()))
    return {"store": redact(store), **document, "notes": list(tree.attrs.get("notes", ()))}


def tables_document(tables: Iterable[Table], warnings: Sequence[str]) -> dict[str, Any]:
    """Each table by its name, with rows in full precision."""
    for text in warnings:  # a program may never read them, but a person sees its log
        LOGGER.warning("Warning: %s", text)
    named = {table.name: {"title": table.title, "rows": _rows(table)} for table in tables}
    return {"version": version("xmodal"), "tables": named, "warnings": list(warnings)}


def _rows(table: Table) -> list[dict[str, Any]]:
    rows = zip(*table.values.values(), strict=True)
    return [dict(zip(table.values, row, strict=True)) for row in rows]
