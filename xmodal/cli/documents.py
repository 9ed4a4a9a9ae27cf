"""The documents that `--json` prints for tables of results, as plain dictionaries and lists."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

import xarray as xr

from xmodal.engine.log import LOGGER
from xmodal.storage.urls import redact
from xmodal.view.result_table import ResultTable
from xmodal.view.tables import tables_of


def results_document(tree: xr.DataTree, store: str) -> dict[str, Any]:
    """Return the JSON document of `tree`, read from `store`: its tables, warnings and notes."""
    document = tables_document(tables_of(tree), tree.attrs.get("warnings", ()))
    notes = list(tree.attrs.get("notes", ()))
    return {"store": redact(store), **document, "notes": notes}


def tables_document(tables: Iterable[ResultTable], warnings: Sequence[str]) -> dict[str, Any]:
    """Return a JSON document of `tables` by name, in full precision, and of their `warnings`.

    The warnings are also logged: a program may never read them, but a person sees its log.
    """
    for text in warnings:
        LOGGER.warning("Warning: %s", text)
    by_name = {
        table.name: {"title": table.title, "rows": list(table.raw_rows())} for table in tables
    }
    return {"version": version("xmodal"), "tables": by_name, "warnings": list(warnings)}
