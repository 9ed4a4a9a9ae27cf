"""A whole analysis, from its file to its store."""

import os
from importlib.metadata import version
from typing import Any

import xarray as xr

from xmodal.errors import InputError, StorageError
from xmodal.io.lease import Lease
from xmodal.io.store import Store
from xmodal.pipeline.analysis import AnalysisLike, plain, read_analysis
from xmodal.pipeline.executor import open_executor
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.limits import require_memory
from xmodal.pipeline.measuring import Measuring, check_first_skies, simulation_count
from xmodal.pipeline.plan import Plan, make_plan
from xmodal.pipeline.record import Record, new_record
from xmodal.pipeline.remarks import remarks
from xmodal.pipeline.results import Results
from xmodal.pipeline.sky import SkySetup, check_model
from xmodal.pipeline.workspace import Workspace
from xmodal.view.progress import Reporter
from xmodal.view.summary import showing_summary

_PACKAGES = ("xmodal", "numpy", "scipy", "numba", "ducc0", "camb", "xarray", "dask", "zarr")
_LOADED_BYTES = 2**25  # variables below this size are loaded, so that a later run cannot alter them


def run(
    analysis: AnalysisLike,
    store: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.DataTree:
    """Do an analysis, or what is left of it, and return its store.

    Parameters
    ----------
    analysis
        A TOML file, a name in the catalog, or a dictionary with the same keys. In a dictionary,
        maps and masks may be arrays, and functions may be given as they are.
    store
        A path or an fsspec URL. Work that it holds is reused, and more maps, simulations or
        templates extend it.
    overwrite
        Replace stored results that this analysis would invalidate, rather than refuse it.
    scheduler, workers
        The address of a dask scheduler, or a number of this machine's cores. By default, the active
        dask client if there is one, or else all cores.
    progress
        Show what is being done.

    Raises
    ------
    InputError
        For bad input, with a message that names the cause.
    """
    target, parsed = Store(store), read_analysis(analysis)
    record = Record(target)
    plan = make_plan(
        parsed, recalled_maps=record.skies("data"), recalled_sims=record.skies("simulations"),
        keep_recalled=not overwrite, default_kind=None if overwrite else record.default_kind,
    )  # fmt: skip
    if (changed := record.changes(plan)) and not overwrite:
        raise record.refusal(changed)
    reporter = Reporter(quiet=not progress)
    with open_executor(scheduler, workers, reporter.say) as executor:
        require_memory(plan, executor)
        if changed or not record.data:
            check_model(plan)
        try:
            target.folder.prepare()
        except StorageError as error:
            raise InputError(str(error)) from None
        with Lease(target.lease_folder, reporter.say) as lease:
            if Record(target).data != record.data:
                raise InputError("another run has just changed the store; run again")
            executor.require_store(lease)
            _run(plan, record, Workspace(target.checkpoints, executor, reporter), lease, overwrite)
            return showing_summary(target.open(load_below=_LOADED_BYTES))


def open_store(store: str | os.PathLike[str]) -> xr.DataTree:
    """The results in a store of this or any earlier release."""
    return showing_summary(Store(store).open())


def _run(plan: Plan, record: Record, work: Workspace, lease: Lease, overwrite: bool) -> None:
    store = record.store
    versions = {name: version(name) for name in _PACKAGES}
    store.folder.remove_unfinished()
    if not store.attrs():
        store.update_attrs(versions=versions, complete=False)
    sky = SkySetup(plan, work)
    changed = record.changed_settings(sky.settings)
    if simulation_count(sky) < record.count:
        changed.append("simulations.count")
    if changed and not overwrite:
        raise record.refusal(changed)
    check_first_skies(sky, {own.key for own in record.skies("data") + record.skies("simulations")})
    measuring = Measuring(ExpansionSetup(sky, None if overwrite else record.basis_stage))

    # Up to here a failure leaves the store as it was, but for some checkpoints.
    analysis = plain(plan.analysis)
    analysis["simulations"]["count"] = measuring.count
    attrs: dict[str, Any] = {
        "analysis": analysis,
        "versions": versions,
        "provenance": new_record(measuring),
    }
    lease.confirm()
    if attrs["provenance"] != record.data:
        if changed or record.changes(plan):
            store.withdraw(list(store.attrs().get("contents", {})))
        store.update_attrs(**attrs, complete=False)
    _ = measuring.expansion.lensing
    measuring.run()
    results = Results(measuring)
    attrs["notes"], attrs["warnings"] = remarks(results)
    store.publish(results.groups(), attrs, lease.confirm)
    lease.confirm()
    measuring.discard_unused()
    store.checkpoints.keep_only(work.used)
