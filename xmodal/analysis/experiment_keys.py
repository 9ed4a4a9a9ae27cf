"""The keys of [experiment] and of [channels]. `keys.py` says how to add one."""

from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
)

from xmodal.analysis import bounds
from xmodal.analysis.key_types import (
    Integer,
    Number,
    Table,
    Units,
    as_list,
    products_by_field,
)
from xmodal.analysis.sources import RULES, ByField, Source

KEYS_BY_FIELD = ("beam", "noise", "pixel_window", "mask", "hits", "variance")
"""The keys of [experiment] that take one value or a table by field."""

SHARED_BY_CHANNELS = ("weighting", "sky_fraction")
"""The keys of [experiment] that no channel can change."""

BUILT_IN_WEIGHTINGS = ("isotropic", "optimal")
"""The values of `experiment.weighting` that do not name a function of the user's."""


class Experiment(Table):
    """The table [experiment]: what the instrument does to the sky, and how maps are weighted."""

    beam: ByField = {}
    """The beam, as the FWHM of a Gaussian in arcmin or as a file of b_ℓ. Give one value or a table
    by field. By default there is no beam."""
    noise: ByField = {}
    """The noise, as a level in µK arcmin, a constant N_ℓ as in `{ white = 6e-5 }`, or a file of
    N_ℓ. A field that declares its `units` takes no level. Give one value or a table by field, where
    a name such as `"g1-g2"` gives the cross spectrum of two fields' noise. By default there is no
    noise."""
    pixel_window: ByField = {}
    """Whether the sky is also smoothed by the window function of its pixels, or a file of that
    window. Give one value or a table by field. The default is true for maps and false for a_ℓm."""
    mask: Annotated[ByField, BeforeValidator(products_by_field)] = {}
    """A map from 0 (masked) to 1 (used) at any resolution, or a list of such maps for their
    product. Give one value or a table by field. Pixels that a data map leaves unobserved are added
    to it. By default the whole sky is used."""
    hits: ByField = {}
    """A map of hit counts or of inverse variances, which makes `noise` inhomogeneous, with this
    pattern on the sky. Give one value or a table by field. By default the noise is homogeneous."""
    variance: ByField = {}
    """A map of the noise variance of each pixel, of its inverse or of its root. It gives
    inhomogeneous noise its pattern, and also its level if `noise` does not. Give one value or a
    table by field. By default the noise is homogeneous."""
    filter: Any = None
    """A linear filter that the data and your own simulations have been through, as
    `"file.py:name"`. The function takes maps of shape (1 or 3, pixels) in µK and returns the same.
    By default there is none."""
    weighting: Literal["isotropic", "optimal"] | str = "isotropic"
    """How the data are weighted. `"isotropic"`, the default, weights each multipole by its inverse
    total power. `"optimal"` applies the inverse covariance of the masked sky with its inhomogeneous
    noise, by a Wiener filter. That costs more, and gives smaller errors for a survey that is small
    or whose depth varies. `"file.py:name"` is your own linear function, which takes maps of shape
    (1 or 3, pixels) in µK and returns their inverse-covariance weighted a_ℓm in µK⁻¹, with one row
    for each field."""
    inpaint: bool | None = None
    """Whether to fill what the mask hides smoothly from its edges, which keeps the power of a steep
    spectrum from leaking between multipoles. By default the CMB is inpainted, but no field that
    declares its `units`."""
    purify_b: bool = False
    """Whether to keep the mask from leaking E modes into B, in every spin-2 field. The default
    is false."""
    nside: Integer | None = Field(default=None, ge=1, le=bounds.MAX_NSIDE)
    """The HEALPix resolution of simulated maps where there are no data maps. a_ℓm need it for
    `pixel_window = true`. By default it is that of the mask, raised to lmax/2 or more; a CAR mask
    keeps its own pixels."""
    sky_fraction: Number | None = Field(default=None, ge=1e-8, le=1)
    """The observed fraction of the sky, for a forecast with no mask or for a_ℓm that are already
    masked. The default is 1."""

    @field_validator("weighting", mode="plain")
    @classmethod
    def _check_weighting(cls, value: Any) -> Any:
        """Accept the name of a built-in weighting, a reference to a function, or a function."""
        is_text = isinstance(value, str)
        if callable(value) or (is_text and (value in BUILT_IN_WEIGHTINGS or ":" in value)):
            return value
        raise ValueError(f"expected 'isotropic', 'optimal' or 'file.py:name', not {value!r:.80}")

    @field_validator(*KEYS_BY_FIELD)
    @classmethod
    def _check_sources(cls, sources: dict[str, Source], info: ValidationInfo) -> Any:
        """Check each entry of a table by field against the rule of its key."""
        key = str(info.field_name)
        for source in sources.values():
            for part in source.parts if key == "mask" else [source]:
                part.check(RULES[key])
            if key == "beam" and (source.value or 0) > bounds.MAX_FWHM:
                raise ValueError(f"a FWHM is at most {bounds.MAX_FWHM} arcmin")
        return sources


class Channel(Experiment):
    """An entry of [channels]: one survey, array or frequency. It takes the keys of [experiment]."""

    lmin: Integer | None = Field(default=None, ge=2)
    """The lowest multipole at which this channel is used. By default it is that of each field."""
    lmax: Integer | None = Field(default=None, ge=2, le=bounds.MAX_LMAX)
    """The highest multipole at which this channel is used. By default it is that of each field."""
    fields: Annotated[list[str] | None, BeforeValidator(as_list)] = None
    """The fields that this channel has, such as `["T"]`. By default it has all of them, but no
    polarisation if its first map has none."""
    frame: Literal["galactic", "equatorial", "ecliptic"] | None = None
    """The coordinate system of this channel's maps. By default it is what they say, or else what
    its masks say."""
    units: Units | None = None
    """The unit of this channel's maps. It overrules `units` in `[data]` and `[simulations]`, but
    not in an entry of `[contaminants]`. By default it is that of the table that lists the maps."""
    polarisation: Literal["cosmo", "iau"] | None = None
    """The sign convention of this channel's U. It overrules `polarisation` in `[data]` and
    `[simulations]`, but not in an entry of `[contaminants]`. By default it is that of the table
    that lists the maps."""
