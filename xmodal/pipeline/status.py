"""`xmodal status`: how far the last run on a store has got."""

import os

from xmodal.engine.lease import current_holder
from xmodal.errors import InputError
from xmodal.io.store.hierarchy import Store
from xmodal.pipeline.record import Record
from xmodal.planning.activities import Counted
from xmodal.storage.urls import is_http

# These are also the keys of `xmodal status --json`.
_HEADINGS: dict[str, str] = {
    Counted.PAIR_AVERAGES: "pair averages",
    Counted.LINEAR_TERMS: "linear terms",
    Counted.RESPONSES: "responses to the mask",
}


def status(url: str | os.PathLike[str]) -> dict[str, str]:
    """Return the lines of a report on a store, by their headings.

    Only the record and the names of files are read, so a run may be under way.
    """
    store = Store(url)
    attrs = store.attrs()
    if not attrs:
        raise InputError(f"there is no xmodal store at {store.folder}")
    if "pending" in attrs:
        attrs["provenance"] = attrs["pending"]
    record = Record(store, attrs)
    is_complete = store.is_complete()
    # A web server does not list the files of the lease.
    holder = None if is_http(store.folder.url) else current_holder(store.lease_folder)

    lines = {
        "store": str(store.folder),
        "format": str(record.attrs["format_version"]),
        "state": "complete" if is_complete else _incomplete_state(store, is_running=bool(holder)),
    }
    if holder:
        lines["in use by"] = holder
    if not record.provenance:
        return lines | {"basis and templates": "not finished"}

    lines["basis and templates"] = "finished"
    for counted, step in record.provenance["progress"].items():
        items = step["items"]
        finished = items if is_complete else record.finished_items(counted).intersection(items)
        lines[_HEADINGS.get(counted, counted)] = f"{len(finished)} of {len(items)}"
    return lines


def _incomplete_state(store: Store, *, is_running: bool) -> str:
    """Describe the state of a store whose last run has not published all of its results."""
    state = "running" if is_running else "unfinished; run the analysis again to go on"
    if store.snapshot():
        state += " (the results of an earlier run can be read)"
    return state
