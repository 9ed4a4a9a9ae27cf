"""The stage of a run that measures how its mask changes the response to each template."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.types import Floats, Precision
from xmodal.io.checkpoints import Arrays, Checkpoints
from xmodal.modal.layout import Layout
from xmodal.modal.measurement import Meter
from xmodal.modal.response import response_round
from xmodal.modal.simulation import Injection
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.limits import batch_memory
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.workspace import call

_FEWEST_GROUPS = 4  # of rounds; each is one task, and one checkpoint for each template
_GROUP_LMAX = 400  # from here on a round is worth a task of its own


def default_rounds(lmax: int) -> int:
    """Enough for an error near 1 %: more where they are noisy and cheap."""
    return 4 * min(max(1500 // lmax, 2), 12)


class MaskResponse:
    """Rounds of `response_round` for each template outside scans; none on the full sky.

    By default a forecast has none.
    """

    def __init__(self, expansion: ExpansionSetup, *, has_skies: bool) -> None:
        self.expansion, self.work, plan = expansion, expansion.work, expansion.plan
        self.recipes = [recipe for recipe in plan.recipes if not recipe.point]
        rounds = plan.analysis.simulations.response_rounds
        if rounds is None:
            rounds = default_rounds(plan.analysis.lmax) if has_skies else 0
        sky = expansion.sky
        is_masked = not sky.is_uniform and (sky.spectra.coverage.sky_fraction < 1).any()
        self.rounds = rounds if is_masked and self.recipes else 0
        self.stage = self.work.stage(
            "response", expansion.layout.identity, self.rounds, plan.analysis.basis.projection,
            plan.analysis.compute.precision,
        )  # fmt: skip
        count = min(
            max(_FEWEST_GROUPS, self.rounds * plan.analysis.lmax // _GROUP_LMAX), self.rounds
        )
        self.groups = [range(first, self.rounds, count) for first in range(count)]
        # The checkpoints, by template and then by group.
        self.items = [[f"{r.key}-{index}" for index in range(count)] for r in self.recipes]

    def run(self) -> None:
        """Do the rounds that are not finished."""
        expansion, work, plan = self.expansion, self.work, self.expansion.plan
        finished = work.checkpoints.finished(self.stage)
        missing: list[dict[str, int]] = [{} for _ in self.groups]
        for recipe, items in zip(self.recipes, self.items, strict=True):
            for rows, item in zip(missing, items, strict=True):
                if item not in finished:
                    rows[item] = plan.recipes.index(recipe)
        if not any(missing):
            return
        inputs = expansion.sky.observatory(), expansion.basis(), work.lazy(expansion.alpha_stage)
        tasks = [
            call(_rounds, *inputs, numbers=numbers, rows=rows, layout=expansion.layout,
                 stage=self.stage, checkpoints=work.checkpoints,
                 precision=plan.analysis.compute.precision)
            for numbers, rows in zip(self.groups, missing, strict=True)
            if rows
        ]  # fmt: skip
        memory = batch_memory(plan, expansion.layout, 4, injects=True)
        work.run("Response to the mask", tasks, memory=memory)

    @cached_property
    def beta(self) -> Floats:
        """⟨β⟩ by each round, shape (template, round, 2, parity, triplet, mode)."""
        return np.array(
            [
                np.concatenate([a["beta"] for a in self.work.load(self.stage, own)])
                for own in self.items
            ]
        )


def _rounds(
    observatory: Observatory,
    basis: Basis,
    arrays: Arrays,
    *,
    numbers: Sequence[int],
    rows: dict[str, int],
    layout: Layout,
    stage: str,
    checkpoints: Checkpoints,
    precision: Precision,
) -> None:
    alpha, meter = arrays["alpha_by_triplet"], Meter(basis, layout.modes, precision)
    whole = np.ones((1, alpha.shape[1]))
    injections = [Injection.from_alpha(layout, basis, alpha[[row]], whole) for row in rows.values()]
    sky, views = observatory.beamed_sky(), (observatory.treat, observatory.deconvolve)
    found = [list(response_round(meter, sky, injections, *views, n)) for n in numbers]
    for item, beta in zip(rows, np.swapaxes(found, 0, 1), strict=True):
        checkpoints.save(stage, item, {"beta": beta})
