"""What a store has finished."""

import os

from xmodal.engine.lease import current_holder
from xmodal.errors import InputError
from xmodal.io.store import Store
from xmodal.stages.record import Record


def status(url: str | os.PathLike[str]) -> dict[str, str]:
    """Lines of a report, by subject. Only names of files are read, so a run may be under way."""
    store = Store(url)
    record = Record(store, attrs := store.attrs())
    if not attrs:
        raise InputError(f"there is no xmodal store at {store.folder}")
    holder, complete = current_holder(store.lease_folder), store.is_complete()
    state = "running" if holder else "unfinished; run the analysis again to go on"
    if complete:
        state = "complete"
    elif store.folder.read(".zmetadata") is not None:
        state += " (the results of an earlier run can be read)"
    lines = {"store": str(store.folder), "format": str(attrs["format_version"]), "state": state}
    if holder:
        lines["in use by"] = holder
    if not record.data:
        return lines | {"basis and templates": "not finished"}
    lines["basis and templates"] = "finished"
    for name, stage in record.data["progress"].items():
        finished = record.finished(name)
        done = sum(complete or item in finished for item in stage["items"])
        lines[name] = f"{done} of {len(stage['items'])}"
    return lines
