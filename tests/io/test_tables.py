import contextlib

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from xmodal.errors import InputError
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.io.tables.table import read_table


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    return read_table(f"{tmp_path}/a", key="k")


@settings(max_examples=150)
@given(
    values=arrays(float, (4, 2), elements=st.floats(-1e200, 1e200)),
    delimiter=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "; ", "|"]),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    prefix=st.sampled_from(["", "#", "# ", "% "]),
    title=st.sampled_from([[], ["Three word title", ""], ["sep=;"], ["Run 7; 2018, final"]]),
    blank=st.sampled_from([[], [""], ["  "], [";;"], ["# remark"]]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_every_dialect_gives_the_same_table(
    tmp_path, values, delimiter, decimal, quoted, prefix, title, blank, ending, encoding
):
    quote = '"' if quoted or decimal in delimiter else ""
    rows = np.column_stack([np.arange(4), values])
    cells = [["ell", "TT", "EE"], *([f"{x:.17e}".replace(".", decimal) for x in r] for r in rows)]
    header, *body = (delimiter.join(quote + cell + quote for cell in row) for row in cells)
    lines = [*title, prefix + header, *body[:2], *blank, *body[2:], *blank, ""]
    table = read(tmp_path, ending.join(lines), encoding)
    assert table.names == ("ell", "TT", "EE")
    np.testing.assert_array_equal(table.rows, rows)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("2 0.1D+01 0.5-100 −3\n", None, [[2, 1, 0.5e-100, -3]]),
        ("l\ta\tb\n2\t\t1.5\n3\t2.5\t\n", ("l", "a", "b"), [[2, np.nan, 1.5], [3, 2.5, np.nan]]),
        ("l,a,\n,uK^2,\n2,1.5,\n", ("l", "a"), [[2, 1.5]]),
        ("l TT [uK^2]\n2 1.5 # checked\nEnd of table\n", ("l", "TT [uK^2]"), [[2, 1.5]]),
        ("# 1:l 2:TT\n2 1.5\n", ("l", "TT"), [[2, 1.5]]),
        ('"l TT"\n"2 1.5"\n', ("l", "TT"), [[2, 1.5]]),
        ("2,.5,ok\n3,.5,ok\n4,.5,no\n", None, [[n, 0.5, np.nan] for n in (2, 3, 4)]),
    ],
)
def test_spellings(tmp_path, text, names, rows):
    table = read(tmp_path, text)
    assert table.names == names
    np.testing.assert_array_equal(table.rows, rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("2 1.0 2.0\n3 1.0 2.0\n4 1.0\n", "line 3.*cut short"),
        ("2 1.0\n3 ****\n4 1.0\n", r"line 2.*\*\*\*\*"),
        ("2 1.0\nl TT\n2 1.0\n", "line 2"),
        ("2;1,234\n3;2,345\n", "decimals or thousands"),
        ("2;1.234\n3;12,5\n", "decimals or thousands"),
        ("2\t1\xa0234,5\n3\t1\xa0234,5\n", "thousands"),
        ("1,0\n0,99\n0,98\n", "separate columns or mark decimals"),
        ("b\n#DIV/0!\n0.9\n", "line 2"),
        ("b\nabout 1.0\n0.9\n", "line 2"),
        ("2 1.0e 2.0\n3 1.0 2.0\n", "line 1"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("lost", range(2, 23))
def test_any_cut_within_the_last_row_is_noticed(tmp_path, lost):
    text = "".join(f"{n} 1.2500e-03 {n}.5000e-12\n" for n in range(5))
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, text[:-lost])
    assert read(tmp_path, text[:-1]).rows[-1, -1] == 4.5e-12


def test_fits_ascii_and_scaled_columns(tmp_path):
    values = np.array([1.5, -2.25e-9])
    column = fits.Column("x", "D20.12", array=values)
    fits.TableHDU.from_columns([column, fits.Column("n", "I3", array=[1, 2])]).writeto(
        tmp_path / "a"
    )
    np.testing.assert_array_equal(read_table(f"{tmp_path}/a", key="k").rows.T, [values, [1, 2]])
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column("s", "3A", array=["a", "b"]), fits.Column("x", "I", array=[3, -1], null=-1)]
    )
    hdu.header.update(TSCAL2=0.5, TZERO2=10)
    hdu.writeto(tmp_path / "b")
    np.testing.assert_array_equal(read_table(f"{tmp_path}/b", key="k").rows, [[11.5], [np.nan]])


PIECES = [
    "\n",
    "\n",
    " ",
    " ",
    ",",
    ";",
    "\t",
    '"',
    "#",
    "0",
    "1",
    "2",
    "3",
    ".5",
    "-",
    "e9",
    "e999",
]
PIECES += ["nan", "inf", "ell", "TT", "[", "]", "(", "\n2 1\n3 1\n4 1\n", "ell TT\n", "٣", "²"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_finite_values_or_a_message(tmp_path, text):
    (tmp_path / "a").write_text(text, encoding="utf-8")
    url = f"{tmp_path}/a"
    for reader in (
        lambda: read_spectra(url, ["T"], form="Dl", units="K", key="k").values["T", "T"],
        lambda: read_noise(url, "T", key="k").values,
        lambda: read_beam(url, "E", key="k").values,
    ):
        with contextlib.suppress(InputError):
            assert not np.isinf(reader()).any()
