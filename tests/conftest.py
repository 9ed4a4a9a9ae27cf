import os
import shutil
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from xmodal.theory.cosmology import Cosmology

ROOT = Path(__file__).parent.parent

# Kept between runs, so that only the first pays for CAMB.
os.environ.setdefault("XMODAL_CACHE", str(ROOT / ".xmodal_cache"))
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real maps and other large files that lies beside a full checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference material is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def outside_values(tmp_path_factory):
    """A copy of `tests/reference`, with ksw's a_ℓm unpacked into FITS files."""
    folder = shutil.copytree(ROOT / "tests/reference", tmp_path_factory.mktemp("values") / "all")
    for path in folder.glob("ksw/alm_*.npy"):
        with path.open("rb") as file:
            real, imaginary = np.lib.format.read_array(file).astype(float)
        hp.write_alm(path.with_suffix(".fits"), list(real + 1j * imaginary))
    return folder


@pytest.fixture
def impatient(monkeypatch):
    """Requests are repeated as often as ever, but with hardly a wait."""
    monkeypatch.setattr("xmodal.storage.remote._FIRST_WAIT", 1e-3)


def catalog_cosmology(name):
    return Cosmology(tomllib.loads((ROOT / f"catalogs/cosmologies/{name}.toml").read_text()))


@pytest.fixture(scope="session")
def planck2018():
    return catalog_cosmology("planck2018")


@pytest.fixture(scope="session")
def planck2013():
    return catalog_cosmology("planck2013")
