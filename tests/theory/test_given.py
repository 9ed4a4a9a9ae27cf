"""Tabulated and computed templates: read in any layout, and refused when they are wrong."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import skies, toy
from xmodal.io.store.bispectrum_table import open_bispectrum

COV = toy.covariance(2, ((2, 9), (3, 8)))
DENSE = [toy.dense(toy.template(COV), COV, parity) for parity in ("even", "odd")]
TABLE = skies.table(*DENSE, COV.fields)


@pytest.fixture(scope="module")
def basis():
    return xm.make_basis(skies.labelled_spectra(COV), size=3, parity="both").compute()


def alpha(table, basis):
    return xm.project({"mine": table}, basis)["alpha"].values


def changed(value, **where):
    table = TABLE.copy()
    table.loc[where] = value
    return table


@settings(max_examples=8)
@given(
    st.permutations(TABLE.dims), st.integers(1, 10), st.integers(0, 2), st.permutations(range(4))
)
def test_layout_of_the_table_does_not_matter(basis, dims, chunk, start, rows):
    table = (
        TABLE.isel(triplet=list(rows), ell2=slice(start, None)).transpose(*dims).chunk(ell3=chunk)
    )
    np.testing.assert_allclose(alpha(table, basis), alpha(TABLE, basis), atol=1e-10)


def test_triplets_may_list_their_fields_in_any_order_or_in_several(basis):
    whole = DENSE[0] + 1j * DENSE[1]
    labels = {
        "TTT": (0, 0, 0),
        "ETT": (1, 0, 0),
        "TET": (0, 1, 0),
        "EET": (1, 1, 0),
        "EEE": (1, 1, 1),
    }
    table = TABLE.reindex(triplet=list(labels)).copy(data=[whole[t] for t in labels.values()])
    np.testing.assert_allclose(alpha(table, basis), alpha(TABLE, basis), atol=1e-10)
    table.loc[{"triplet": "TET"}] *= 1.01
    with pytest.raises(xm.InputError, match="permutation symmetry"):
        alpha(table, basis)


def test_values_that_the_analysis_does_not_use_are_ignored(basis):
    table = changed(np.nan, triplet="TTE", ell3=[0, 1, 2, 9])
    np.testing.assert_allclose(alpha(table, basis), alpha(TABLE, basis), atol=1e-10)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            changed(np.nan, triplet="TEE", ell1=5, ell2=4, ell3=7),
            r"TEE is NaN or infinite at .* = \(5, 4, 7\)",
        ),
        (
            changed(9.0, triplet="TTE", ell1=4, ell2=6, ell3=8),
            r"TTE breaks the permutation symmetry at .* \([46], [46], 8\)",
        ),
        (
            changed(9j, triplet="TTE", ell1=4, ell2=4, ell3=3),
            r"TTE breaks the permutation symmetry at .* \(4, 4, 3\)",
        ),
        (
            changed(9.0, triplet="TTT", ell1=3, ell2=3, ell3=3),
            r"TTT has signal where parity forbids it at .* \(3, 3, 3\)",
        ),
        (
            changed(9j, triplet="EEE", ell1=4, ell2=4, ell3=4),
            r"EEE has signal where parity forbids it at .* \(4, 4, 4\)",
        ),
        (
            TABLE.isel(ell2=slice(9)),
            "too short for the triplet TTT: ell2 runs from 0 to 8, but T is used from ell = 2 to 9",
        ),
        (TABLE.isel(ell1=slice(0, None, 2)), "consecutive"),
        (TABLE.assign_attrs(units="K^3"), "convert it to uK3"),
        (TABLE.assign_coords(triplet=["TTT", "tte ", "TEE", "EEE"]), "spell the triplet 'tte '"),
        (TABLE.drop_attrs(), "attribute form"),
        ((1j * TABLE).assign_attrs(form="reduced"), "is complex"),
        (TABLE.assign_coords(triplet=["BBB", "TTB", "TBB", "EEB"]), "none of its triplets"),
        (TABLE.copy(data=np.zeros(TABLE.shape)), "zero on all triangles"),
    ],
)
def test_bad_tables_are_refused(basis, table, message):
    with pytest.raises(xm.InputError, match=f"templates.mine.*{message}"):
        alpha(table, basis)


def test_a_function_that_is_zero_is_told_the_labels_of_the_triplets(tmp_path):
    def misspelt(triplet, ell1, ell2, ell3):
        return float(triplet == "T-T-E")

    templates = {"mine": {"function": misspelt, "form": "reduced"}}
    analysis = skies.analysis(tmp_path, templates=templates)
    with pytest.raises(xm.InputError, match=r"zero on all triangles.* TTT, TTE, TEE, EEE"):
        xm.run(analysis, tmp_path / "store", workers=1, progress=False)


@pytest.mark.validation
def test_function_table_and_lazy_array_agree_across_several_tiles(tmp_path):
    analysis = skies.analysis(tmp_path, [(2, 70), (6, 66)])
    analysis["templates"] = {"wavy": {"function": skies.wavy, "form": "reduced"}}
    basis = xm.make_basis(xm.load_spectra(analysis), size=3).compute()
    lazy, reduced = (
        xm.load_templates(analysis, form=f)["wavy"] for f in ("angle-averaged", "reduced")
    )
    assert reduced.sel(triplet="TEE", ell1=9, ell2=50, ell3=45) == pytest.approx(
        skies.wavy("TEE", 9, 50, 45)
    )
    expected = alpha(lazy, basis)
    np.testing.assert_allclose(alpha(2 * lazy, basis), 2 * expected, rtol=1e-8)
    for name, array in (("b", reduced), ("B", lazy)):
        analysis["templates"][name] = {"file": skies.write_table(tmp_path / name, array, ell1=8)}
    analysis["basis"]["size"] = 3
    found = xm.run(analysis, tmp_path / "store")["templates"]["alpha"].values
    np.testing.assert_allclose(found, np.repeat(expected, 3, axis=0), rtol=1e-8)


def test_an_angle_averaged_function_may_have_both_parities(tmp_path, basis):
    def function(triplet, ell1, ell2, ell3):
        return TABLE.sel(triplet=triplet).values[ell1, ell2, ell3]

    analysis = {
        "fields": {"T": {"lmax": 9}, "E": {"lmin": 3, "lmax": 8}},
        "templates": {"mine": {"function": function, "form": "angle-averaged"}},
    }
    np.testing.assert_allclose(
        alpha(xm.load_templates(analysis)["mine"], basis), alpha(TABLE, basis), atol=1e-10
    )


@pytest.mark.parametrize(
    ("function", "form", "message"),
    [
        (
            lambda t, a, b, c: 1.0 / (a * a * b * c),
            "reduced",
            "TTT breaks the permutation symmetry at",
        ),
        (lambda t, a, b, c: 1 / (a + b + c - 46.0), "reduced", "is NaN or infinite at"),
        (
            lambda t, a, b, c: 1.0 / (a * b * c),
            "angle-averaged",
            "has signal where parity forbids it",
        ),
        (lambda t, a, b, c: np.ones(20)[a + b + c], "reduced", "fails .* IndexError"),
        (lambda t, a, b, c: np.ones(3), "reduced", "fails"),
        (lambda t, a, b, c: a, "primordial", "fails on numpy arrays"),
    ],
)
def test_bad_functions_are_refused(tmp_path, function, form, message):
    analysis = skies.analysis(tmp_path, templates={"mine": {"function": function, "form": form}})
    analysis["theory"]["cosmology"] = "planck2018"
    with pytest.raises(xm.InputError, match=f"templates.mine.*{message}"):
        xm.run(analysis, tmp_path / "store")


def test_a_built_in_template_is_a_lazy_array_that_can_be_stored(tmp_path):
    analysis = {
        "fields": {"T": {"lmax": 40}, "E": {"lmax": 40}},
        "theory": {"cosmology": "planck2018"},
        "basis": {"kind": "legendre", "size": 4},
        "templates": {"local": {"save": True}},
    }
    array = xm.load_templates(analysis)["local"]
    analysis["templates"]["copy"] = {"file": skies.write_table(tmp_path / "table", array, ell1=16)}
    tree = xm.run(analysis, tmp_path / "store")
    np.testing.assert_allclose(*tree["results"]["sigma"].values, rtol=1e-9)
    xr.testing.assert_allclose(
        tree["templates"]["bispectrum"].sel(template="local", drop=True), array
    )
    assert np.isnan(tree["results"]["sigma_marginal"]).all()


def test_functions_that_differ_only_in_what_they_enclose_are_told_apart(tmp_path):
    def band(ell):
        return {"function": lambda t, a, b, c: 1.0 * (a + b + c == ell), "form": "reduced"}

    analysis = skies.analysis(tmp_path, [(2, 200)], templates={"low": band(590), "high": band(594)})
    sigma = xm.run(analysis, tmp_path / "store")["results"]["sigma"].values
    assert abs(sigma[0] / sigma[1] - 1) > 0.1
    xm.run({**analysis, "templates": {"low": band(590), "high": band(594)}}, tmp_path / "store")
    with pytest.raises(xm.InputError, match=r"change to templates\.low would"):
        xm.run({**analysis, "templates": {"low": band(592), "high": band(594)}}, tmp_path / "store")


def test_a_lazy_array_means_just_what_it_holds(tmp_path, basis):
    fields = {"T": {"lmax": 9}, "E": {"lmin": 3, "lmax": 8}}
    analysis = {
        "fields": fields,
        "templates": {"mine": {"file": skies.write_table(tmp_path, TABLE)}},
    }
    reduced = xm.load_templates(analysis, form="reduced")["mine"]
    np.testing.assert_allclose(alpha(reduced, basis), alpha(reduced.compute(), basis), atol=1e-10)
    fields["T"]["lmin"] = 4
    with pytest.raises(xm.InputError, match="too short: it was made for T from ell = 4 to 9"):
        alpha(xm.load_templates(analysis)["mine"], basis)


@pytest.mark.parametrize("chunks", [None, {}])
def test_one_table_is_projected_for_two_fields_at_once(chunks):
    table = TABLE.real.assign_attrs(TABLE.attrs)
    table = table if chunks is None else table.chunk(chunks)
    lazy, expected = [], []
    for field, triplet in [("T", "TTT"), ("E", "EEE")]:
        cov = toy.Covariance((field,), ((3, 5),), np.ones((6, 1, 1)))
        basis = xm.make_basis(skies.labelled_spectra(cov), size=3)
        lazy.append(xm.project({"mine": table}, basis)["fisher"].sum())
        expected.append(np.sum(table.sel(triplet=triplet).values[3:6, 3:6, 3:6] ** 2) / 6)
    np.testing.assert_allclose(xr.concat(lazy, "field"), expected, rtol=1e-9)


@pytest.mark.parametrize("triplet", ["TTT", "EEE"])
def test_a_triplet_of_rounding_noise_is_taken_for_zero(basis, triplet):
    clean = changed(0, triplet=triplet)
    noise = np.random.default_rng(0).normal(size=(*clean.shape, 2)) @ [1, 1j]
    noisy = clean.copy(data=clean.values + 1e-17 * abs(clean.values).max() * noise)
    np.testing.assert_allclose(alpha(noisy, basis), alpha(clean, basis), atol=1e-10)


def odd_table(lmax):
    """An odd TTT that falls steeply, and is rounding noise where two multipoles are equal."""
    ell = np.arange(lmax + 1)
    a, b, c = np.ix_(*[np.sqrt(ell + 1.0)] * 3)
    values = a * a * (b - c) + b * b * (c - a) + c * c * (a - b) + 1e-16 * a * b * c * (a < c)
    values = 1j * values / (a * b * c) ** 8 * (sum(np.ix_(ell, ell, ell)) % 2)
    coords = {"triplet": ["TTT"], "ell1": ell, "ell2": ell, "ell3": ell}
    return xr.DataArray(values[None], coords, attrs={"form": "angle-averaged"})


def test_a_tile_of_noise_passes_but_a_flaw_at_high_multipoles_does_not():
    """The last tiles hold ℓ₁ = ℓ₂ = 64 alone."""
    cov = toy.Covariance(("T",), ((2, 64),), (np.arange(65) + 1.0)[:, None, None] ** -6)
    basis = xm.make_basis(skies.labelled_spectra(cov), size=3, parity="odd").compute()
    table = odd_table(64)
    exact = table.where((table.ell1 != table.ell2) & (table.ell2 != table.ell3), 0)
    expected = alpha(exact.where(table.ell1 != table.ell3, 0), basis)
    np.testing.assert_allclose(alpha(table, basis), expected, atol=1e-10 * abs(expected).max())
    table[0, 64, 64, 61] = table[0, 64, 63, 62]
    assert abs(table[0, 64, 64, 61]) < 1e-13 * abs(table).max()
    with pytest.raises(xm.InputError, match=r"permutation symmetry at .*61"):
        alpha(table, basis)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_flaw_in_a_faint_field_is_not_taken_for_noise(as_function):
    """In units in which E is 10⁻⁸ of T, EEE is 10⁻²⁴ of TTT and holds as much information."""
    unit = np.array([1, 1e-8])
    cov = toy.Covariance(COV.fields, COV.ranges, COV.matrix * np.outer(unit, unit))
    basis = xm.make_basis(skies.labelled_spectra(cov), size=3, parity="both").compute()
    table = TABLE.copy(data=TABLE.values * 1e-8 ** np.arange(4)[:, None, None, None])

    def fisher():
        given = {"mine": table}
        if as_function:
            entry = {
                "function": lambda t, *ells: table.sel(triplet=t).values[ells],
                "form": "angle-averaged",
            }
            fields = {"T": {"lmax": 9}, "E": {"lmin": 3, "lmax": 8}}
            given = xm.load_templates({"fields": fields, "templates": {"mine": entry}})
        return xm.project(given, basis)["fisher"].values

    usual = xm.make_basis(skies.labelled_spectra(COV), size=3, parity="both")
    np.testing.assert_allclose(fisher(), xm.project({"mine": TABLE}, usual)["fisher"], rtol=1e-8)
    table[3, 4] *= 1.01
    with pytest.raises(xm.InputError, match="EEE breaks the permutation symmetry"):
        fisher()


def test_a_table_that_plain_zarr_wrote_with_its_default_fill_value(tmp_path, basis):
    """Zeros, ℓ = 0 and the chunks of EEE, which are never written, must all read as zero."""
    table = changed(0, triplet="EEE").real.assign_attrs(TABLE.attrs)
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2, attributes=table.attrs)
    for name, own in table.to_dataset().variables.items():
        chunks = (1, 5, 5, 5) if name == "bispectrum" else "auto"
        array = group.create_array(name, data=own.values, chunks=chunks)
        array.attrs["_ARRAY_DIMENSIONS"] = list(own.dims)
    assert group["bispectrum"].fill_value == 0 and not list(tmp_path.glob("bispectrum/3.*"))
    fields = {"T": {"lmax": 9}, "E": {"lmin": 3, "lmax": 8}}
    read = xm.load_templates({"fields": fields, "templates": {"mine": {"file": str(tmp_path)}}})
    np.testing.assert_allclose(alpha(read["mine"], basis), alpha(table, basis), atol=1e-10)
    opened = open_bispectrum(str(tmp_path), key="mine")
    assert opened.encoding["preferred_chunks"]["ell1"] == 5 and not opened.variable._in_memory
