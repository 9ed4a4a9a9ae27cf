"""What a store's results were made from, and which changes to an analysis would invalidate them."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from xmodal.errors import InputError
from xmodal.io.store import Store
from xmodal.pipeline.analysis import plain
from xmodal.pipeline.measuring import Measuring
from xmodal.pipeline.plan import Plan
from xmodal.pipeline.sources import SkyFile

_FILE_OPTIONS = ("units", "polarisation", "ordering")


class Record:
    """The record of the last run on a store, which is empty for a new one."""

    def __init__(self, store: Store) -> None:
        attrs = store.attrs()
        self.store, self.data = store, attrs.get("provenance", {})
        self.is_complete = bool(attrs.get("complete"))
        named_kind = attrs.get("analysis", {}).get("basis", {}).get("kind")
        self.default_kind = None if named_kind else self.data.get("settings", {}).get("basis.kind")

    @property
    def basis_stage(self) -> str | None:
        """Where the store's basis is."""
        return self.data.get("basis_stage")

    @cached_property
    def count(self) -> int:
        """How many simulations a run needs in order to keep all that were measured."""
        if self.is_complete or not self.data.get("count"):
            return int(self.data.get("count", 0))
        if self.data["simulations"]:
            return len(self.skies("simulations"))
        finished = self.store.checkpoints.finished(self.data["cubic_stage"])
        items = self.data["progress"]["simulations"]["items"]
        return max((n + 1 for n, item in enumerate(items) if item in finished), default=0)

    def skies(self, table: str) -> list[SkyFile]:
        """The files of `data` or `simulations` that were measured."""
        records = self.data.get(table, [])
        if records and not self.is_complete:
            finished = self.store.checkpoints.finished(self.data["cubic_stage"])
            records = [record for record in records if record["key"] in finished]
        return [SkyFile.from_record(table, record) for record in records]

    def changes(self, plan: Plan) -> list[str]:
        """The keys whose new values would invalidate stored results."""
        if not self.data:
            return []
        changed = self.changed_settings(_settings(plan))
        if self.data["count"]:
            changed += self.changed_settings(_simulation_settings(plan))
            count = len(plan.sims) or plan.analysis.simulations.count
            if count is not None and count < self.count:
                changed.append("simulations.count")
        new = {recipe.label: recipe.key for recipe in plan.recipes}
        changed += [f"templates.{k}" for k, v in self.data["templates"].items() if new.get(k) != v]
        for table, skies in (("data", plan.maps), ("simulations", plan.sims)):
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
        old = self.data.get("settings", {})
        return [key for key, value in _as_json(settings).items() if old.get(key, value) != value]

    def refusal(self, changed: list[str]) -> InputError:
        """The error for such changes."""
        more = f" and {len(changed) - 5} more" if len(changed) > 5 else ""
        return InputError(
            f"{self.store.folder} holds results that this change to {', '.join(changed[:5])}{more} "
            "would invalidate; use another store, or pass --overwrite to replace them"
        )


def new_record(measuring: Measuring) -> dict[str, Any]:
    """The record of a run that is about to measure its skies."""
    plan = measuring.plan
    return _as_json(
        {
            "settings": {**measuring.sky.settings, **_settings(plan), **_simulation_settings(plan)},
            "templates": {recipe.label: recipe.key for recipe in plan.recipes},
            "data": [sky.to_record() for sky in plan.maps],
            "simulations": [sky.to_record() for sky in plan.sims],
            "count": measuring.count,
            "basis_stage": measuring.expansion.stage,
            "cubic_stage": measuring.cubic_stage,
            "progress": measuring.progress(),
        }
    )


def _settings(plan: Plan) -> dict[str, Any]:
    return {
        **plan.settings,
        **plan.basis_settings,
        "theory.lensing_bias": plan.lensing_bias == "subtract",
        "compute.precision": plan.analysis.compute.precision,
    }


def _simulation_settings(plan: Plan) -> dict[str, Any]:
    simulations = plan.analysis.simulations
    return {
        "simulations.seed": simulations.seed,
        "simulations.inject": plain(simulations.inject),
        "simulations.linear_term": simulations.linear_term,
        "simulations.maps": bool(simulations.maps),
        "simulations.alms": bool(simulations.alms),
    }


def _as_json(value: Mapping[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(value)))
