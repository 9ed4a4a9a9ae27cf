"""What a store's results were made from, what it has finished, and what would invalidate it."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from xmodal.analysis.basis import basis_settings
from xmodal.analysis.file import plain
from xmodal.analysis.inputs import Analysis, Recalled
from xmodal.analysis.skies import SkyFile
from xmodal.engine.lease import current_holder
from xmodal.engine.stored import Checkpoints
from xmodal.errors import InputError
from xmodal.io.store.hierarchy import Store
from xmodal.storage.urls import is_http

_FILE_OPTIONS = ("units", "polarisation", "ordering")
# What earlier releases did not state.
_UNSTATED = {"experiment.filter": None, "experiment.weighting": "isotropic", "data.null": False}
_UNSTATED |= {"cuts (with simulations.inject)": False}


@dataclass(frozen=True)
class Record:
    """The root's `attrs` as the last run on a store left them; empty for a new one.

    `overwrite` says whether the next run may invalidate its results.
    """

    store: Store
    attrs: Mapping[str, Any]
    overwrite: bool = False

    @property
    def data(self) -> Mapping[str, Any]:
        """What `provenance` returned."""
        return self.attrs.get("provenance", {})

    @property
    def has_first_readers(self) -> bool:
        """Whether its files were read by the first release, which overlooked some headers."""
        return bool(self.data) and "readers" not in self.data

    @cached_property
    def count(self) -> int:
        """How many simulations a run needs in order to keep all that were measured."""
        if self.attrs.get("complete") or not self.data.get("count"):
            return int(self.data.get("count", 0))
        if self.data["simulations"]:
            return len(self.skies("simulations"))
        items = self.data["progress"].get("simulations", {}).get("items", [])
        finished = self.finished("simulations")
        return max((n + 1 for n, item in enumerate(items) if item in finished), default=0)

    def finished(self, counted: str) -> set[str]:
        """The items that are saved of a step that the status counts."""
        step = self.data["progress"].get(counted)
        return Checkpoints(self.store.checkpoint_folder).finished(step["stage"]) if step else set()

    def skies(self, table: str) -> list[SkyFile]:
        """The files of `data` or `simulations` that were measured."""
        records = self.data.get(table, [])
        if records and not self.attrs.get("complete"):
            finished = self.finished("maps" if table == "data" else table)
            records = [record for record in records if record["key"] in finished]
        return [SkyFile.from_record(table, record) for record in records]

    def recalled(self) -> Recalled:
        """What the store adds to the next analysis."""
        skies = {table: self.skies(table) for table in ("data", "simulations")}
        if self.overwrite or not self.data:
            return Recalled(skies)
        is_named = self.attrs["analysis"].get("basis", {}).get("kind")
        kind = None if is_named else self.data["settings"]["basis.kind"]
        return Recalled(skies, skies["data"], kind)

    def inherited(self) -> dict[str, str]:
        """By kind, the checkpoints that the next run takes over, whatever their names.

        The basis stays when templates are added. The first release named its measured skies in
        another way, and their maps may be gone.
        """
        basis = self.data.get("basis_stage")
        is_kept = basis and Checkpoints(self.store.checkpoint_folder).finished(basis)
        if self.overwrite or not is_kept:
            return {}
        if cubic := self.data.get("cubic_stage"):
            return {"basis": str(basis), "cubic": cubic, "alm": cubic.replace("cubic", "alm")}
        return {"basis": str(basis)}

    def changes(self, analysis: Analysis) -> list[str]:
        """The keys whose new values would invalidate stored results."""
        changed = self.changed_settings(_settings(analysis))
        if not self.data:
            return changed
        if self.data["count"]:
            changed += self.changed_settings(_simulation_settings(analysis))
            count = len(analysis.sims) or analysis.keys.simulations.count
            if count is not None and count < self.count:
                changed.append("simulations.count")
        new = {entry.label: entry.key for entry in analysis.templates}
        changed += [f"templates.{k}" for k, v in self.data["templates"].items() if new.get(k) != v]
        for table, skies in (("data", analysis.maps), ("simulations", analysis.sims)):
            keys, by_name = {sky.key for sky in skies}, {sky.name: sky for sky in skies}
            for old in self.skies(table):
                if old.key not in keys:
                    options = by_name.get(old.name, old).options
                    differing = [k for k in _FILE_OPTIONS if options.get(k) != old.options.get(k)]
                    changed.append(
                        f"{table}.{differing[0] if differing else f'{old.kind} ({old.name})'}"
                    )
        return list(dict.fromkeys(changed))

    def changed_settings(self, settings: Mapping[str, Any]) -> list[str]:
        """Those of these keys that the store has another value for."""
        old = {**_UNSTATED, **self.data["settings"]} if self.data else {}
        return [key for key, value in _as_json(settings).items() if old.get(key, value) != value]

    def refuse(self, changed: list[str]) -> None:
        """Stop if there are such changes, unless the results may be overwritten."""
        more = f" and {len(changed) - 5} more" if len(changed) > 5 else ""
        if changed and not self.overwrite:
            raise InputError(
                f"{self.store.folder} holds results that this change to {', '.join(changed[:5])}"
                f"{more} would invalidate; use another store, or pass --overwrite to replace them"
            )


def provenance(analysis: Analysis, sky_settings: Mapping[str, Any], count: int) -> dict[str, Any]:
    """The record of an analysis with so many simulations, apart from its checkpoints."""
    return _as_json(
        {
            "settings": {**sky_settings, **_settings(analysis), **_simulation_settings(analysis)},
            "templates": {entry.label: entry.key for entry in analysis.templates},
            "data": [sky.to_record() for sky in analysis.maps],
            "simulations": [sky.to_record() for sky in analysis.sims],
            "count": count,
            "readers": 2,
        }
    )


def status(url: str | os.PathLike[str]) -> dict[str, str]:
    """Lines of a report, by subject. Only names of files are read, so a run may be under way."""
    store = Store(url)
    record = Record(store, attrs := store.attrs())
    if not attrs:
        raise InputError(f"there is no xmodal store at {store.folder}")
    is_listed, complete = not is_http(store.folder.url), store.is_complete()
    holder = current_holder(store.lease_folder) if is_listed else None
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
        finished = set() if complete else record.finished(name)
        done = sum(complete or item in finished for item in stage["items"])
        lines[name] = f"{done} of {len(stage['items'])}"
    return lines


def _settings(analysis: Analysis) -> dict[str, Any]:
    return {
        **_UNSTATED,
        **analysis.settings,
        **basis_settings(analysis),
        "cuts (with simulations.inject)": bool(
            analysis.keys.simulations.inject and analysis.narrowed and not analysis.acts_on_pixels
        ),
        "theory.lensing_bias": analysis.lensing_bias == "subtract",
        "compute.precision": analysis.keys.compute.precision,
    }


def _simulation_settings(analysis: Analysis) -> dict[str, Any]:
    simulations = analysis.keys.simulations
    return {
        "simulations.seed": simulations.seed,
        "simulations.inject": plain(simulations.inject),
        "simulations.linear_term": simulations.linear_term,
        "simulations.maps": bool(simulations.maps),
        "simulations.alms": bool(simulations.alms),
    }


def _as_json(value: Mapping[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(value)))
