"""The reader of beams and pixel windows, b_ℓ."""

from typing import Any

import numpy as np

from xmodal.core.types import Floats
from xmodal.io.tables.field_column import choose_column
from xmodal.io.tables.headings import undenied_match
from xmodal.io.tables.multipoles import MultipoleTable, read_multipole_table
from xmodal.io.tables.patterns import ELL, any_case
from xmodal.storage.files import Noted, Origin

# How far the peak of a beam may be from 1 without a note, and without a warning.
_PEAK_OFFSET_TO_NOTE = 0.02
_PEAK_OFFSET_TO_WARN = 0.1

_SQUARED_NAME = any_case(
    r"""
      (?: \^ \{? | \*\* ) 2 | ²         # b_l^2
    | squared | _2_                     # beam_squared, TT_2_TT
    | ^ b l? _? (?: 2 | sq ) $          # bl2, b_sq
    """
)
_POSSIBLY_SQUARED_NAME = any_case(
    r"^ (?: beam _? (?: 2 | sq ) | b2 _? l | bl \* bl | wl_ \w+ ) $  # beam2, b2_l, bl*bl, Wl_TT"
)
_INVERSE_OR_LOGARITHM = any_case(
    r"""
      ^ \W* (?: 1 \s* /                                             # 1/b_l
              | (?: inv (?: erse )? | log | ln ) (?: b | [^a-z] )   # inv_beam, lnb, log(b)
            )
    | \b dB \b                                                      # decibels
    """
)
_PLAIN_BEAM_NAME = any_case(r"b _? (?: l | ell )  # bl, B_ell")
_WINDOW_NAME = any_case(r"w _? \{? \\? (?: l | ell | ℓ ) \}?  # Wl, W_ell")
_SQUARED_BEAM_PHRASE = any_case(
    rf"""
      (?<! [a-z] ) b _? [{{(]? {ELL} [}})]? \|? \s*     # b_l^2, |B(l)|**2
      (?: (?: \^ \{{? | \*\* ) 2 | ² )
    | beam [\w ,]{{0,24}} [ ]squared                    # beam transfer function, squared
    | squared? [ ] (?: of[ ]the[ ] )? beam              # square of the beam
    """
)
_WITH_PIXEL_WINDOW_PHRASE = any_case(
    r"""
    (?: includ\w+ | with | times ) [ ] (?: the[ ] )? (?: healpix[ ] )?
    pix (?: el )? [ -]? win \w*                         # includes the pixel window, times pixwin
    """
)


def read_beam(
    source: Any,
    field: str,
    *,
    column: str | int | None = None,
    hdu: str | int | None = None,
    has_window: bool = False,
    key: str,
) -> Noted[Floats]:
    """Return the beam or pixel window b_ℓ of `field`, from ℓ = 0, with NaN where there is none.

    Parameters
    ----------
    source
        A path or URL, an array, or a mapping from column names to arrays.
    column
        The name of the column, or its number, counting from 1 and including the column of ℓ.
    hdu
        The number or name of a FITS extension.
    has_window
        True if the caller multiplies the result by a pixel window, so that a file which says that
        it includes one gets a warning.
    key
        The analysis key that names the source. If it contains "window", a column W_ℓ is expected.
    """
    table = read_multipole_table(source, hdu=hdu, key=key)
    origin = table.origin
    chosen = choose_column(table, field, column, is_beam=True)
    _refuse_function_of_beam(table, chosen)
    _warn_if_possibly_squared(table, chosen)
    if has_window:
        _warn_if_window_is_included(table)

    beam = np.where(np.isfinite(table.columns[chosen]), table.columns[chosen], np.nan)
    peak = np.nanmax(beam)
    _refuse_implausible_values(table, beam[0], peak)
    if _WINDOW_NAME.fullmatch(table.name(chosen)):  # W_ℓ often denotes b_ℓ²
        remark = origin.note if "window" in key else origin.warn
        remark(
            f"{table.name(chosen)} is taken as the beam b_ℓ, not as its square.",
            code="window-taken-as-beam",
        )
    _remark_on_normalisation(peak, origin)
    if not table.is_ell_named and np.isfinite(beam[0]) and _starts_above_ell_zero(beam):
        table.warn_of_shifted_rows("its curve is that of a beam from a higher ell")
    return Noted(beam, tuple(origin.notes))


def _refuse_function_of_beam(table: MultipoleTable, column: int) -> None:
    """Raise an `InputError` if a column is labelled as the square, inverse or logarithm of b_ℓ."""
    name = table.name(column)
    if _SQUARED_NAME.search(name):
        raise table.origin.error(f"{name} is a squared beam; give b_ℓ, its square root")
    if _INVERSE_OR_LOGARITHM.search(table.label(column)):
        raise table.origin.error(f"{name} is an inverse or a logarithm; give the beam b_ℓ")


def _warn_if_possibly_squared(table: MultipoleTable, column: int) -> None:
    """Warn if a column's name, or the comments, suggest that it contains b_ℓ² and not b_ℓ.

    The comments do not count if the column is plainly called b_ℓ, or if another is the square.
    """
    name = table.name(column)
    other_names = " ".join(table.name(other) for other in table.value_columns if other != column)
    is_plain = _PLAIN_BEAM_NAME.fullmatch(name) or undenied_match(_SQUARED_BEAM_PHRASE, other_names)
    words = undenied_match(_POSSIBLY_SQUARED_NAME, name)
    if not words and not is_plain:
        words = undenied_match(_SQUARED_BEAM_PHRASE, table.comments)
    if words:
        table.origin.warn(
            f"its header speaks of {words}, but it is read as b_ℓ, not as its square.",
            code="beam-may-be-squared",
        )


def _warn_if_window_is_included(table: MultipoleTable) -> None:
    """Warn if the comments say that the beam includes a pixel window, which would apply twice."""
    if words := undenied_match(_WITH_PIXEL_WINDOW_PHRASE, table.comments):
        table.origin.warn(
            f'its header says "{words}", and the pixel window is applied once more; if so, set '
            "experiment.pixel_window = false.",
            code="pixel-window-applied-twice",
        )


def _refuse_implausible_values(table: MultipoleTable, first_value: float, peak: float) -> None:
    """Raise an `InputError` if a beam's peak is far from 1, or if its first row cannot be ℓ = 0.

    The first row matters only in a text file without a column of ℓ. There it must be the peak, or
    else not be positive.
    """
    origin = table.origin
    if not 0.1 < peak < 2:
        raise origin.error(
            f"its values peak at {peak:.3g}, where a beam is near 1; give b_ℓ normalised to 1, "
            f"or check {origin.option('column')}"
        )
    if table.ell_column is None and table.is_text and 0 < first_value < 0.999 * peak:
        raise origin.error(
            f"it has no column of ℓ, and {first_value:.4g} is not b_0; add that column"
        )


def _remark_on_normalisation(peak: float, origin: Origin) -> None:
    """Record a note if a beam's `peak` differs a little from 1, or a warning if it differs more."""
    offset = abs(peak - 1)
    if offset > _PEAK_OFFSET_TO_NOTE:
        remark = origin.warn if offset > _PEAK_OFFSET_TO_WARN else origin.note
        remark(
            f"the beam peaks at {peak:.3g}, not 1, and is used as it is.",
            code="beam-not-normalised",
        )


def _starts_above_ell_zero(beam: Floats) -> bool:
    """Return whether the first three values of `beam` look like those from a small ℓ above 0.

    Any beam begins as exp(−ℓ(ℓ+1) σ²/2), so from ℓ its logarithm falls by (ℓ+1) σ² and then by
    (ℓ+2) σ². The ratio of these steps is 1/2 from ℓ = 0, 2/3 from ℓ = 1 and 3/4 from ℓ = 2.
    """
    if len(beam) < 3 or beam[:3].min() <= 0:
        return False
    first_step, second_step = -np.diff(np.log(beam[:3]))
    is_measurable = first_step > 2e-5
    return bool(is_measurable and 0.6 < first_step / max(second_step, first_step) < 0.9)
