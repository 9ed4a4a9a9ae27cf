"""The analyses in `b4500df`, which that commit wrote with their checkpoints.

`python -m tests.stores.second_release` writes those archives with whatever xmodal is installed.
"""

import tempfile
from pathlib import Path

import xmodal as xm
from tests.cluster import campaign
from tests.stores import extensible
from tests.stores.make_store import archive_store

ARCHIVES = Path(__file__).parent / "b4500df"
WEIGHTINGS = ("isotropic", "optimal")


def analysis(weighting):
    """A mask, inhomogeneous noise and a cut. Few rounds keep the optimal store small."""
    return campaign.changed(
        extensible.analysis("uneven"),
        experiment={"weighting": weighting},
        simulations={"response_rounds": 2 if weighting == "optimal" else None},
        cuts={"lmax": [12]},
    )


if __name__ == "__main__":
    ARCHIVES.mkdir(exist_ok=True)
    for weighting in WEIGHTINGS:
        with tempfile.TemporaryDirectory() as scratch:
            xm.run(analysis(weighting), scratch, workers=1)
            archive_store(Path(scratch), ARCHIVES / f"{weighting}.zip")
