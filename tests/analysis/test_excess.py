"""Analyses that ask for too much, and inputs that are damaged at random: a message, and soon."""

import contextlib
import gzip
import random
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import images, skies
from tests.cluster import campaign
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.memory import memory_needs
from xmodal.analysis.model import check_model
from xmodal.cli import main
from xmodal.io.maps.alms import read_alm
from xmodal.io.maps.masks import read_weights
from xmodal.io.maps.skies import read_sky
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.theory import cosmology

BASE = '[fields]\nT = { lmax = 16 }\n[theory]\ncosmology = "planck2018"\n[templates]\nlocal = {}\n'
SCAN = 'wave = {{ shape = "linear-oscillation", parameters = {{ {} }} }}'
STEPS = "{{ start = 1, stop = 2, num = {} }}"
# By a part of the message that it should draw, the text that is appended to `BASE`.
EXCESSES = {
    "simulations.count": "[simulations]\ncount = 1000000000",
    "simulations.response_rounds": "[simulations]\nresponse_rounds = 10000000",
    "simulations.inject.local": "[simulations]\ninject = { local = 1e300 }",
    "simulations.seed": "[simulations]\nseed = " + "9" * 5000,
    "templates.wave.parameters.num": SCAN.format("frequency = " + STEPS.format(10**7)),
    "templates.wave:": SCAN.format(f"frequency = {STEPS.format(999)}, phase = {STEPS.format(999)}"),
    "data.maps is nested": "[data]\nmaps = " + "[" * 5000 + "]" * 5000,
    "data.maps: it is nested": "[data]\nmaps = " + "[" * 100 + "]" * 100,
    "the key a.a.a": "a." * 100_000 + "a = 1",
    "the key b.b.b": "x = {" + "b." * 100_000 + "b = 1}",
    "basis.edges: list": f"[basis]\nedges = {list(range(6000))}",
    "basis.size": "[basis]\nsize = 1000000000",
    "basis.edges": "[basis]\nedges = [2, 100000000000000000000]",
    "experiment.beam": "[experiment]\nbeam = 1e9",
    "experiment.noise": "[experiment]\nnoise = 1e200",
    "experiment.nside": "[experiment]\nnside = 1000000",
    "experiment.sky_fraction": "[experiment]\nsky_fraction = 1e-300",
    "larger than 16 MiB": "#" * 2**25,
}
STRANGE_VALUES = [
    *("0", "-1", "1", "0.5", "1e-300", "1e29", "-1e29", "nan", "inf", "99999", "true", '""', '"x"'),
    *("[]", "{}", "[[]]", "[1, 2]", '["a", 1]', "{ a = 1 }", "{ file = 1 }", "1979-05-27", '"*"'),
    *("{ sum = [] }", '{ T = { sum = ["a"] } }', "{ factors = [] }", '"\\u0000"', '"."', '"::"'),
]


@pytest.mark.parametrize("named", EXCESSES)
def test_an_excess_is_refused_by_name(tmp_path, capsys, named):
    (tmp_path / "a.toml").write_text(BASE + EXCESSES[named])
    assert main(["run", str(tmp_path / "a.toml"), "--store", str(tmp_path / "store")]) == 2
    assert named in capsys.readouterr().err


def test_other_excesses(tmp_path, capsys):
    """Options of the command line, CAMB's accuracy, an injection, and a table within itself."""
    analysis = skies.analysis(tmp_path)
    file = skies.write_analysis(tmp_path / "a.toml", analysis)
    assert main(["run", file, "--store", str(tmp_path / "store"), "--workers", "100000"]) == 2
    assert main(["simulate", file, "--output", str(tmp_path), "--count", "1000000000"]) == 2
    assert capsys.readouterr().err.count("at most") == 2
    with pytest.raises(xm.InputError, match=r"theory\.cosmology\.AccuracyBoost"):
        read_analysis(analysis | {"theory": {"cosmology": {"H0": 67, "AccuracyBoost": 1000}}})
    analysis["simulations"] = {"count": 1, "inject": {"squeezed": 1e25}}
    with pytest.raises(xm.InputError, match=r"simulations\.inject: it adds over"):
        campaign.run(analysis, tmp_path / "store")
    analysis["data"] = analysis
    with pytest.raises(xm.InputError, match="nested more than"):
        read_analysis(analysis)


def test_the_cache_sees_a_modified_camb(tmp_path):
    folder = tmp_path / "camb"
    folder.mkdir()
    shutil.copy(Path(cosmology.find_spec("camb").origin), folder)
    script = "from xmodal.theory.cosmology import Cosmology; print(Cosmology({}).key)"

    def key(library):
        (folder / "camblib.so").write_bytes(library)
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)

    assert key(b"as released") != key(b"with a new model")


def damaged(content, rng, words):
    """Return `content` with a few bytes changed, removed, repeated or replaced by `words`."""
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(content), rng.choice([200, 5760, len(content)])) + 1)
        size = rng.choice([1, 1, 4, 80])
        word = rng.choice(words).encode()
        if content.startswith(b"SIMPLE") and rng.random() < 0.7:  # the value of a card
            at = 80 * rng.randrange(30) + rng.choice([0, 2880]) + 10
            content[at : at + 70] = word.ljust(70)
        else:
            ways = [rng.randbytes(size), b"", content[at : at + size] * 3, word]
            content[at : at + size] = rng.choice(ways)
    return bytes(content)


def survives(action, what):
    """Run `action`, which may raise only an `InputError`. Any other error reports `what`."""
    with contextlib.suppress(xm.InputError), warnings.catch_warnings(action="ignore"):
        try:
            action()
        except BaseException as error:
            error.add_note(f"with {what!r:.3000}")
            raise


ROUNDS = [150, pytest.param(6000, marks=pytest.mark.validation)]


@pytest.mark.parametrize("rounds", ROUNDS)
def test_fuzzed_analyses(tmp_path, rounds):
    """An analysis with one strange value, or with damaged text, is read or else refused."""
    analysis = campaign.write_inputs(tmp_path)
    rng = random.Random(rounds)
    analysis["experiment"] |= {"beam": 60.0, "noise": {"T": 30.0, "P": 60.0}, "nside": 8}
    analysis["experiment"] |= {"mask": [{"file": "mask.fits", "column": 1, "hdu": 1}] * 2}
    analysis["data"]["maps"] = [{"name": "x", "sum": ["map0.fits", "map1.fits"], "weights": [1, 2]}]
    analysis["templates"]["ps"] = {"shape": "point-sources", "triplets": ["TTT"], "parity": "even"}

    def altered(value):
        """Return a copy of `value` with one part, at any depth, replaced by "@"."""
        if not isinstance(value, dict | list) or rng.random() < 0.2:
            return "@"
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        copy = value.copy()
        copy[key] = altered(value[key])
        return copy

    def check():
        parsed = read_analysis(str(tmp_path / "a.toml"))
        memory_needs(parsed)
        check_model(parsed)

    for _ in range(rounds):
        key = rng.choice(list(analysis))
        tables = analysis | {key: altered(analysis[key])} if rng.random() < 0.8 else analysis
        text = Path(skies.write_analysis(tmp_path / "a.toml", tables)).read_text()
        content = text.replace('"@"', rng.choice(STRANGE_VALUES)).encode()
        if tables is analysis:
            content = damaged(content, rng, STRANGE_VALUES)
        (tmp_path / "a.toml").write_bytes(content)
        survives(check, content)


@pytest.mark.parametrize("rounds", ROUNDS)
def test_fuzzed_files(tmp_path, rounds):
    """Every reader reads or else refuses a damaged file of any format."""
    rng = random.Random(rounds)
    sky = campaign.sky(0)
    skies.write_spectra(tmp_path / "text", skies.smooth_covariance(30))
    np.savetxt(tmp_path / "csv", np.c_[:30, hp.gauss_beam(0.1, 29)], delimiter=",", header="l,T")
    hp.write_cl(tmp_path / "cl", np.ones((4, 30)))
    hp.write_map(tmp_path / "map", abs(sky), nest=True, column_units="K")
    hp.write_map(tmp_path / "partial", np.where(sky > 0, sky, hp.UNSEEN), partial=True)
    hp.write_alm(tmp_path / "alm", hp.map2alm(sky, lmax=8))
    images.save(tmp_path / "car", abs(images.pair("TE", 8, images.whole_sky(12), 0)[0]))
    np.save(tmp_path / "array.npy", abs(sky))
    np.savez(tmp_path / "table.npz", ell=np.arange(30), TT=np.ones(30))
    originals = [path.read_bytes() for path in sorted(tmp_path.iterdir())]
    words = [
        *STRANGE_VALUES,
        "'1PE(9)'",
        "'99999999D'",
        "2147483647",
        "T",
        "\n",
        "#",
        ",",
        "1D-3",
        "ell",
    ]
    url = str(tmp_path / "damaged")
    readers = [
        lambda: read_spectra(url, "T", form="Cl", units="uK", key="k"),
        lambda: read_beam(url, "T", key="k"),
        lambda: read_noise(url, "T", key="k"),
        lambda: read_sky(url, "TE", units="uK", key="k"),
        lambda: read_weights(url, "T", kind="variance", units="uK", key="k"),
        lambda: read_alm(url, "TE", [6, 6], units="uK", key="k"),
    ]
    for _ in range(2 * rounds):
        content = damaged(rng.choice(originals), rng, words)
        Path(url).write_bytes(gzip.compress(content, 1) if rng.random() < 0.1 else content)
        for reader in readers:
            survives(reader, content)
