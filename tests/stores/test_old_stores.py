"""Stores that earlier releases wrote still open, with the values that they had."""

import zipfile
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import quadratic
from tests.cluster import campaign
from tests.io.test_damage import damage
from tests.stores import extensible, second_release, third_release
from xmodal.io.store.hierarchy import FORMAT_VERSION
from xmodal.pipeline.status import status

HERE = Path(__file__).parent


def test_there_is_a_store_of_every_format():
    expected = {f"format_{number + 1}.zip" for number in range(FORMAT_VERSION)}
    assert {path.name for path in HERE.glob("*.zip")} == expected


def test_format_1(tmp_path):
    with zipfile.ZipFile(HERE / "format_1.zip") as archive:
        archive.extractall(tmp_path)
    tree = xm.open_store(tmp_path).load()
    assert set(tree.children) == {"basis", "templates", "data", "simulations", "results"}
    assert tree.attrs["analysis"]["fields"]["E"] == {"lmin": 2, "lmax": 14}
    assert status(tmp_path)["state"] == "complete" and status(tmp_path)["simulations"] == "4 of 4"

    results, data = tree["results"].sel(template="squeezed"), tree["data"]
    assert results["fnl"].item() == 0.11119197435807025
    assert results["sigma"].item() == 0.14913007678533247
    # That release had no `error`. Four simulations leave noise in the linear term.
    assert results["error"].item() == pytest.approx(0.14913007678533247 * np.sqrt(1 + 3 / 4))
    assert results["chi2"].item() == pytest.approx(np.nansum(data["beta_whitened"] ** 2))
    assert results["scatter"].item() == pytest.approx(tree["simulations/fnl"].values.std(ddof=1))
    np.testing.assert_array_equal(data["beta"], data["beta_cubic"] - data["beta_linear"])
    assert data["triplet"].values.tolist() == ["TTT", "TTE", "TEE", "EEE"]

    # B = h b, with (2 2 2; 0 0 0) = −√(2/35) and b = 30³ × 3 / 12⁴.
    saved = tree["templates/bispectrum"].sel(template="squeezed", triplet="TTT")[2, 2, 2].item()
    assert saved == pytest.approx(-np.sqrt(125 / (4 * np.pi) * 2 / 35) * 30**3 * 3 / 12**4)
    # The stored β and α still give the stored amplitude.
    again = xm.estimate(data.to_dataset(), tree["templates"].to_dataset())
    assert again["fnl"].item() == pytest.approx(results["fnl"].item(), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "is_redrawn"),
    [("masked", False), pytest.param("uneven", True, marks=pytest.mark.cluster)],
)
def test_a_store_of_the_first_release_extends_without_its_map(tmp_path, name, is_redrawn):
    """Noise in pixels now comes from another generator, so those simulations are not continued."""
    with zipfile.ZipFile(extensible.ARCHIVES / f"{name}.zip") as archive:
        archive.extractall(store := tmp_path / "old")
    released = xm.open_store(store).load()
    analysis = extensible.analysis(name)
    again = campaign.run(campaign.changed(analysis, data=None), store)
    np.testing.assert_allclose(again["data/beta_cubic"], released["data/beta_cubic"], rtol=1e-6)
    assert np.allclose(again["data/beta"], released["data/beta"], 1e-6, 0) != is_redrawn
    assert any("recomputed" in note for note in again.attrs["notes"]) == is_redrawn
    assert sum("measured again" in note for note in again.attrs["notes"]) == 1

    more = campaign.changed(analysis, simulations={"count": 6}, data={"maps": [extensible.sky(1)]})
    extended = campaign.run(more, store)
    whole = campaign.changed(more, data={"maps": [extensible.sky(1), extensible.sky(0)]})
    expected = campaign.run(whole, tmp_path / "new")
    assert not any("earlier release" in note for note in extended.attrs["notes"])
    for path in ("results/fnl", "results/sigma", "simulations/fnl"):
        np.testing.assert_allclose(extended[path], expected[path], rtol=1e-5)


@pytest.mark.cluster
def test_a_longer_scan_is_not_taken_for_another_release(tmp_path):
    analysis = extensible.analysis("masked")
    for tilts in ([0, 1], [0, 1, 2]):
        scan = {"function": quadratic.bispectrum, "form": "reduced", "parameters": {"tilt": tilts}}
        tree = campaign.run(analysis | {"templates": {"scan": scan}}, tmp_path)
    assert tree["scans/scan"].sizes["tilt"] == 3
    assert not any("earlier release" in note for note in tree.attrs["notes"])


@pytest.mark.parametrize("weighting", second_release.WEIGHTINGS)
def test_a_store_of_b4500df_opens_and_extends_without_its_map(tmp_path, weighting):
    with zipfile.ZipFile(second_release.ARCHIVES / f"{weighting}.zip") as archive:
        archive.extractall(store := tmp_path / "old")
    released = xm.open_store(store).load()
    assert set(released.children) >= {"basis", "templates", "data", "cuts", "results"}
    assert status(store)["simulations"] == "4 of 4" and "responses to the mask" in status(store)

    analysis = second_release.analysis(weighting)
    again = campaign.run(campaign.changed(analysis, data=None), store)
    (note,) = [note for note in again.attrs["notes"] if "earlier release" in note]
    assert "measured again" in note
    for path in ("results/fnl", "results/sigma"):
        np.testing.assert_allclose(again[path], released[path], rtol=1e-5)
    # Cuts now take more samples of the variance, and more rounds if they need them.
    error = released["cuts/response_error"].item()
    np.testing.assert_allclose(again["cuts/fnl"], released["cuts/fnl"], rtol=3 * error)
    np.testing.assert_allclose(again["cuts/sigma_shift"], released["cuts/sigma_shift"], rtol=0.15)

    more = campaign.changed(analysis, simulations={"count": 6}, data={"maps": [extensible.sky(1)]})
    extended = campaign.run(more, store)
    whole = campaign.changed(more, data={"maps": [extensible.sky(1), extensible.sky(0)]})
    expected = campaign.run(whole, tmp_path / "new")
    for path in ("results/fnl", "results/sigma", "simulations/fnl", "cuts/fnl"):
        np.testing.assert_allclose(extended[path], expected[path], rtol=1e-5)


@pytest.mark.parametrize("name", third_release.ANALYSES)
def test_a_store_of_0_2_0_opens_and_extends_without_its_map(tmp_path, name):
    with zipfile.ZipFile(third_release.ARCHIVES / f"{name}.zip") as archive:
        archive.extractall(store := tmp_path / "old")
    released = xm.open_store(store).load()
    analysis = third_release.ANALYSES[name]()
    anew = campaign.run(analysis, tmp_path / "new")
    assert set(released.children) == set(anew.children)
    compared = ["results/fnl", "results/error", "results/error_budget"]
    compared += ["results/bias", "cuts/fnl"] if name == "contaminants" else ["binned/bispectrum"]
    for path in compared:
        np.testing.assert_allclose(anew[path], released[path], rtol=1e-5)

    more = campaign.changed(analysis, simulations={"count": 6})
    extended = campaign.run(campaign.changed(more, data=None), store)
    expected = campaign.run(more, tmp_path / "new")
    for path in [*compared, "simulations/fnl"]:
        np.testing.assert_allclose(extended[path], expected[path], rtol=1e-5)


@pytest.mark.parametrize(
    ("release", "error", "loglike"),
    [("b4500df", 2187.25491008, 1.10614085505), ("0.2.0", 2187.25559747, 1.10614015979)],
)
def test_an_exported_likelihood_fits_as_it_did(release, error, loglike):
    """The values are those that each release printed in `make_likelihood.py`.

    The first had no variance from lensing, so its error is σ.
    """
    likelihood = xm.likelihood(HERE / release / "likelihood.npz")
    fit = likelihood.fit("local")
    assert fit["fnl"].item() == pytest.approx(5791.87081248, rel=1e-8)
    assert fit["scatter"].item() == pytest.approx(594.536871958, rel=1e-8)
    assert fit["error"].item() == pytest.approx(error, rel=1e-8)
    assert likelihood.loglike("local", fnl=1000) == pytest.approx(loglike, rel=1e-8)


def test_what_an_earlier_release_misread_is_neither_extended_nor_reused(tmp_path, monkeypatch):
    variance = 400 * (1 + campaign.mask())
    hp.write_map(tmp_path / "variance.fits", variance, column_units="mK^2", dtype=float)
    experiment = {"variance": {"file": str(tmp_path / "variance.fits"), "units": "uK"}}
    analysis = campaign.changed(campaign.write_inputs(tmp_path), data=None, simulations=None)
    analysis |= {"experiment": experiment, "fields": {"T": {"lmax": 12}}}
    with monkeypatch.context() as patch:  # as when a header's unit could not be overruled
        patch.setattr("xmodal.io.maps.weight_forms._change_of_unit", lambda *_: 1)
        patch.setattr("xmodal.pipeline.record.READERS_REVISION", 2)
        misread = campaign.run(analysis, store := tmp_path / "old")
    with pytest.raises(xm.InputError, match=r"how .*variance\.fits is read"):
        campaign.run(analysis, store)

    with pytest.warns(xm.ResultWarning, match="variance.fits"):
        expected = campaign.run(analysis, tmp_path / "new")
        assert misread["results/sigma"] > 10 * expected["results/sigma"]
        campaign.assert_same(campaign.run(analysis, store, workers=1, overwrite=True), expected)
        campaign.assert_same(campaign.run(analysis, store), expected)


@pytest.mark.parametrize("kind", ["deleted", "cut"])
def test_damage_to_a_store_without_checksums(tmp_path, kind):
    with zipfile.ZipFile(HERE / "format_1.zip") as archive:
        archive.extractall(tmp_path)
    damage(tmp_path / "results/fnl/0.0", kind, 20)
    with pytest.raises(xm.InputError, match=r"results/fnl/0\.0 is"):
        xm.open_store(tmp_path)
