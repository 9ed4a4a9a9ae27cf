"""A run's hold on its store: what it writes there, and in what order."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from xmodal.analysis.file import plain
from xmodal.analysis.inputs import Analysis
from xmodal.engine.lease import Lease
from xmodal.engine.stored import StoreCache
from xmodal.errors import CONVERTED, InputError, StorageError, split_remarks
from xmodal.io.store.hierarchy import Group
from xmodal.pipeline.record import Record, provenance
from xmodal.stages.calibrate import PASS, RESPONSES
from xmodal.stages.survey import simulation_count, survey_of

_PACKAGES = ("xmodal", "numpy", "scipy", "numba", "ducc0", "camb", "xarray", "dask", "zarr")
_MOST_EARLY = 5
_REDRAWN = (
    "The store's simulations were drawn by an earlier release and cannot be continued, so all are "
    "recomputed. Results change within the simulations' noise."
)
_REMEASURED = (
    "The store's response to the mask is from an earlier release, and is measured again. Results "
    "change within its error."
)


@dataclass
class Journal:
    """Keeps the store's record up with a run. `changed` keys invalidate its old results."""

    analysis: Analysis
    record: Record
    cache: StoreCache
    lease: Lease
    changed: list[str]
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def check_sky(self) -> None:
        """Refuse the changes that only reading the maps can show."""
        survey = survey_of(self.analysis)
        (settings,) = self.cache.compute(survey.settings)
        notes, doubts = split_remarks(survey.remarks())
        for text in doubts[:_MOST_EARLY]:  # in time to stop a long run
            self.cache.say(f"Warning: {text}")
        count = simulation_count(self.analysis)
        changed = self.record.changed_settings(settings)
        changed += ["simulations.count"] * (count < self.record.count)
        if self.record.has_first_readers:
            files = (text.partition(": ")[0] for text in notes + doubts if text.endswith(CONVERTED))
            changed += [f"how {name} is read" for name in dict.fromkeys(files)]
        self.record.refuse(changed)
        self.changed += changed
        self.attrs["provenance"] = provenance(self.analysis, settings, count)
        self.attrs["analysis"] = plain(self.analysis.keys)
        self.attrs["analysis"]["simulations"]["count"] = count

    def begin(self) -> None:
        """Record the analysis. A failure before this leaves nothing new but checkpoints."""
        store, new = self.record.store, self.attrs["provenance"]
        new["basis_stage"] = self.cache.names["basis"]
        new["progress"] = {} if self.changed else self.record.data.get("progress", {})
        if "cubic" in self.cache.inherited:
            new["cubic_stage"] = self.cache.inherited["cubic"]
        self.lease.confirm()
        if self.changed:
            store.withdraw(list(store.attrs().get("contents", {})))
        if new != self.record.data:
            store.update_attrs(**self.attrs, complete=False)
        self.cache.announce = self._note_progress

    def publish(self, groups: Mapping[str, Group], **attrs: Any) -> None:
        """Write the results, and delete the checkpoints that are of no more use."""
        self.attrs["provenance"]["progress"] = self.cache.progress
        attrs["notes"] = [*self.notes, *attrs["notes"]]
        self.record.store.publish(groups, self.attrs | attrs, self.lease.confirm)
        self.lease.confirm()
        self.cache.discard_unused()

    def _note_progress(self, progress: Mapping[str, Any]) -> None:
        record = self.attrs["provenance"]
        for text in self._repeated_work(record["progress"], progress):
            self.notes.append(text)
            self.cache.say(text)
        record["progress"] = {**record["progress"], **progress}
        self.lease.confirm()
        self.record.store.update_attrs(**self.attrs, complete=False)

    def _repeated_work(self, *progress: Mapping[str, Any]) -> Iterator[str]:
        """What the old `progress` has from an earlier release, and the new one does again."""
        old, new = (own.get("simulations", {}).get("items") for own in progress)
        if old and new and set(old).isdisjoint(new) and not self.analysis.sims:
            yield _REDRAWN
        old, new = (own.get(RESPONSES, {}).get("items") for own in progress)
        if old and new and PASS not in old[0]:
            yield _REMEASURED


@contextlib.contextmanager
def open_journal(
    analysis: Analysis, record: Record, cache: StoreCache, changed: list[str]
) -> Iterator[Journal]:
    """Take the store for this run, once it is known that all workers can reach it."""
    store, versions = record.store, {name: version(name) for name in _PACKAGES}
    with contextlib.ExitStack() as stack:
        try:
            lease = stack.enter_context(Lease(store.lease_folder, cache.reporter.say))
        except StorageError as error:  # the first write shows that the place is wrong
            raise InputError(str(error)) from None
        if (attrs := store.attrs()).get("provenance", {}) != record.data:
            raise InputError("another run has just changed the store; run again")
        cache.executor.require_store(lease)
        store.folder.remove_unfinished()
        if not attrs:
            store.update_attrs(versions=versions, complete=False)
        cache.inherited = record.inherited()
        yield Journal(analysis, record, cache, lease, changed, {"versions": versions})
