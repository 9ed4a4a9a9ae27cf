"""The keys of an analysis file. Each one's docstring is its entry in the schema and the manual.

Each class is a table of the file, and `Keys` is the whole. A table checks what it can by itself;
checks that involve several tables or any file are in `consistency.py`.

Adding a key
------------
Declare it in its table, with a docstring in whole sentences, and with a default that gives the
results of earlier releases. In `Source` that default must be None, since all the other options of a
file are hashed into `Analysis.settings`. Stores then look after themselves (see `unlisted.py`):

- At its default the key leaves no trace, so existing stores stay valid.
- Any other value is recorded in the store, and enters the name of every checkpoint. A run that
  changes it is refused, and with `--overwrite` reuses nothing.

To let a change of the key reuse more work, list it in `TRACKED` or `HARMLESS` in `unlisted.py`. It
is then up to you to put it in the key of every step that depends on it, and
tests/cluster/test_invalidation.py asks for an example. If it is written in another form than its
type, as a name for a table is, describe that form in `schema.py`.
"""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from xmodal.analysis import bounds
from xmodal.analysis.entries import Listed
from xmodal.core.types import POLARISATION, Ranges
from xmodal.io.arrays import unlabelled
from xmodal.io.camb_ini import read_camb_ini
from xmodal.io.catalog import read_entry, suggestion
from xmodal.io.store.variables import is_in_scans
from xmodal.io.tables.conventions import FORMS
from xmodal.storage.urls import resolve

ANY_FIELD = "*"
"""In a table by field, the name under which one value for all fields is kept."""

KEYS_BY_FIELD = ("beam", "noise", "pixel_window", "mask", "hits", "variance")
"""The keys of [experiment] that take one value or a table by field."""

SOURCE_KEYS = {"value", "file", "column", "columns", "form", "units", "ordering", "deconvolved"}
"""Keys of `Source`. No field may have such a name, so they tell it from a table by field."""

# A parameter of a cosmology in the catalog is dropped if the user gives one of these instead.
_REPLACED_BY = {"H0": ("cosmomc_theta", "thetastar"), "tau": ("zrei",), "zrei": ("tau",)}
_FILE_NAME = re.compile(r"/|\.[a-zA-Z]+$")  # has a folder or an extension
_FIELD_NAME = re.compile(r"[^\W\d]\w*")
_LABEL = re.compile(r"[^\x00-\x1f]+")


# Validators that turn the forms in which keys may be written into their declared types. The context
# of a validation has "base", which paths are relative to, and "fields", the names in [fields].


def locate(value: Any, info: ValidationInfo) -> Any:
    """Return an absolute path or URL for a path, and a numpy array for an array or a list of them.

    A table is converted entry by entry, and anything else is refused.
    """
    if isinstance(value, Mapping):
        return {key: locate(item, info) for key, item in value.items()}
    if isinstance(value, str | os.PathLike):
        return resolve(value, (info.context or {})["base"])
    is_list = isinstance(value, list | tuple)
    if is_list and value and all(isinstance(item, np.ndarray) for item in value):
        return _stack(value)
    value = unlabelled(value)
    if not isinstance(value, np.ndarray):
        raise ValueError(f"expected a file name or an array, not {value!r:.80}")
    return value


def _stack(arrays: Sequence[Any]) -> Any:
    """Stack arrays, such as I, Q and U, and keep the WCS of pixell's maps or numpy's masks."""
    first = arrays[0]
    if hasattr(first, "wcs"):
        return type(first)(np.stack(arrays), first.wcs)
    if any(np.ma.isMaskedArray(array) for array in arrays):
        return np.ma.stack(arrays)
    return np.stack(arrays)


def _parse_sky(value: Any, info: ValidationInfo) -> Listed:
    fields = (info.context or {}).get("fields", ())
    return Listed.parse(value, partial(locate, info=info), fields)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def as_list(value: Any) -> Any:
    """Wrap a lone value in a list."""
    return value if value is None or isinstance(value, list | tuple) else [value]


def _is_by_field(value: Any) -> bool:
    """Tell a table by field from one value, which may be a table with the keys of `Source`."""
    return isinstance(value, Mapping) and SOURCE_KEYS.isdisjoint(value)


def _by_field(value: Any) -> Any:
    """Turn one value for all fields into a table by field."""
    return value if _is_by_field(value) else {ANY_FIELD: value}


def _products_by_field(value: Any) -> Any:
    return {field: _as_product(masks) for field, masks in _by_field(value).items()}


def _as_product(masks: Any) -> Any:
    """Turn a list of masks into the `factors` of one. Equal arrays, as for IQU, count once."""
    if not isinstance(masks, list | tuple):
        return masks
    if not masks:
        raise ValueError("the list of masks is empty")
    if len(masks) > bounds.MAX_FACTORS:
        raise ValueError(f"list at most {bounds.MAX_FACTORS} masks, or give an array")
    if all(isinstance(mask, np.ndarray) and np.array_equal(mask, masks[0]) for mask in masks):
        return masks  # `locate` stacks them into one map with several columns
    return masks[0] if len(masks) == 1 else {"factors": masks}


def _from_catalog(section: Literal["cosmologies", "experiments"], key: str) -> Callable[..., Any]:
    """Return a validator that lets the table `key` be a name in a `section` of the catalog.

    A table may also start from such an entry with `name`, and change some of its keys. The name of
    a cosmology may be that of a parameter file of CAMB.
    """

    def expand(value: Any, info: ValidationInfo) -> Any:
        table: Any = {"name": value} if isinstance(value, str | os.PathLike) else value
        if not isinstance(table, Mapping) or "name" not in table:
            return table
        changes = dict(table)
        name = changes.pop("name")
        if section == "cosmologies" and _FILE_NAME.search(str(name)):
            entry = read_camb_ini(locate(name, info), key=key, changed=changes)
        else:
            entry = read_entry(section, str(name), key=key)
        return _with_changes(entry, changes)

    return expand


def _with_changes(entry: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry of the catalog with the user's `changes`.

    Fields that a changed table by field leaves out keep the catalog's values.
    """
    table = {
        name: value
        for name, value in entry.items()
        if changes.keys().isdisjoint(_REPLACED_BY.get(name, ()))
    }
    for name, change in changes.items():
        if name in table and _is_by_field(change) and ANY_FIELD not in change:
            replaced = POLARISATION if "P" in change else ()
            by_field = _by_field(table[name])
            kept = {field: value for field, value in by_field.items() if field not in replaced}
            table[name] = kept | dict(change)
        else:
            table[name] = change
    return table


Integer = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Location = Annotated[Any, BeforeValidator(locate)]
SkyList = Annotated[
    list[Annotated[Any, BeforeValidator(_parse_sky)]] | None, BeforeValidator(as_list)
]
Units = Literal["K", "mK", "uK", "dimensionless"]


class Table(BaseModel):
    """A table of the analysis file. It is immutable, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, value: Any) -> Any:
        for key in value if isinstance(value, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'{suggestion(key, list(cls.model_fields))}")
        return value

    def _at_most_one(self, *names: str) -> None:
        """Refuse the table if it gives more than one of the keys `names`."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")


class Range(Table):
    """An entry of [fields]: the multipoles of one field."""

    lmin: Integer = Field(default=2, ge=2)
    """The lowest multipole in use, 2 or more. The default is 2."""
    lmax: Integer = Field(le=bounds.MAX_LMAX)
    """The highest multipole in use. The time per map grows about as its 2.6th power."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.lmin > self.lmax:
            raise ValueError(f"lmin = {self.lmin} is above lmax = {self.lmax}")
        return self


class Rule(NamedTuple):
    """What a key that is a `Source` takes.

    Attributes
    ----------
    kind
        The type of a value that may be given in place of a file; None if it must be a file.
    options
        The keys of `Source` that may go with a file, besides `hdu` and `form`.
    forms
        The values that `form` may have; empty if it has no meaning.
    """

    kind: type | None
    options: tuple[str, ...]
    forms: Sequence[str] = ()


_EXPECTED: Mapping[type | None, str] = {
    float: "a number or a file",
    bool: "true, false or a file",
    None: "a file",
}

RULES = {
    "spectra": Rule(None, ("units", "columns", "first_ell"), FORMS),
    "beam": Rule(float, ("column", "first_ell", "squared", "normalise")),
    "noise": Rule(float, ("column", "units", "deconvolved", "first_ell"), FORMS),
    "pixel_window": Rule(bool, ("column", "first_ell", "squared", "normalise")),
    "mask": Rule(None, ("column", "ordering")),
    "hits": Rule(None, ("column", "ordering")),
    "variance": Rule(None, ("column", "ordering", "units"), ("variance", "inverse", "rms")),
}


class Source(Table):
    """A number, a switch or a file, with what is needed to read the file.

    `value` is the number or the switch, and `factors` are the masks of a product. Neither is in the
    manual, since the user writes a bare value or a list.
    """

    value: bool | float | None = None
    file: Location = None
    """The file: a path relative to the analysis file, or an fsspec URL."""
    factors: list["Source"] | None = None
    column: int | str | None = None
    """The column to read, by its name or by its number. Numbers count from 1, and include a column
    of multipoles. By default it is the column that is named for the field, or the only one."""
    columns: list[str] | None = None
    """A name for each column of the file, such as `["ell", "TT", "EE", "-", "TE"]`, where `"-"`
    skips one. By default the names come from the header, or are inferred from the values."""
    hdu: Integer | str | None = None
    """The part of a FITS file to read, by its `EXTNAME` or by its number, where the primary HDU is
    0. It is needed only if several parts could be meant."""
    form: Literal["Cl", "Dl", "variance", "inverse", "rms"] | None = None
    """What the values are. A spectrum is `"Cl"` for C_ℓ or `"Dl"` for ℓ(ℓ+1)C_ℓ/2π. A map of the
    noise gives the `"variance"` of each pixel, its `"inverse"`, or its root, the `"rms"`. By
    default it is what the file says."""
    units: Units | None = None
    """The unit of temperature, whose square is that of a spectrum or a variance. `"dimensionless"`
    is ΔT/T with T = 2.7255 K. By default it is what the file says."""
    ordering: Literal["ring", "nested"] | None = None
    """The order of the HEALPix pixels. It overrules a header, with a warning. By default it is what
    the file says, and an array is taken as RING."""
    deconvolved: bool | None = None
    """Whether the beam has already been divided out of this noise spectrum. By default it has not,
    unless the file says so."""
    first_ell: Integer | None = Field(default=None, ge=0, le=bounds.MAX_LMAX)
    """The multipole of a table's first row. It overrules a column that numbers the rows. By default
    it is what the column of ℓ says, or 0 if there is none."""
    squared: bool | None = None
    """Whether a beam or a window is given as b_ℓ², whose root is then taken. By default it is b_ℓ,
    and a column that is named as a square, or is the square of another, is refused."""
    normalise: bool | None = None
    """Whether to divide a beam or a window by its value at ℓ = 0, or by its peak if it is filtered
    there. By default only a beam that peaks below 0.1 or above 2 is, with a warning."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_value(cls, value: Any) -> Any:
        """Take a number or a switch as `value`, and anything else but a table as `file`."""
        if isinstance(value, Mapping):
            return value
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError(f"expected a finite number, not {value}")
        if isinstance(value, int | float | np.number):
            return {"value": value}
        return {"file": value}

    @property
    def parts(self) -> list["Source"]:
        """The factors of a product of masks; for any other source, a list of itself."""
        return self.factors or [self]

    def check(self, rule: Rule) -> None:
        """Raise a `ValueError` for a value or an option that the `rule` does not allow."""
        if self.file is None and (rule.kind is None or type(self.value) is not rule.kind):
            raise ValueError(f"expected {_EXPECTED[rule.kind]}")
        if isinstance(self.value, float) and self.value < 0:
            raise ValueError("cannot be negative")

        allowed = {"value"} if self.file is None else {"file", "hdu", *rule.options}
        if rule.forms:
            allowed.add("form")
        meaningless = self.model_fields_set - allowed
        if meaningless:
            raise ValueError(f"'{min(meaningless)}' has no meaning here")
        if self.form and (self.file is None or self.form not in rule.forms):
            raise ValueError(f"form goes with a file, and is one of {', '.join(rule.forms)}")

        if isinstance(self.file, Mapping):  # columns by name, which only a table over ℓ may be
            is_map = "ordering" in rule.options
            if is_map or not all(isinstance(column, np.ndarray) for column in self.file.values()):
                raise ValueError("expected a file name or an array")


ByField = Annotated[dict[str, Source], BeforeValidator(_by_field)]


class Theory(Table):
    """The table [theory]: the sky without the instrument."""

    cosmology: Annotated[
        dict[str, Any] | None, BeforeValidator(_from_catalog("cosmologies", "theory.cosmology"))
    ] = None
    """The cosmological model: a catalog name such as `"planck2018"`, a table of arguments of
    `camb.set_params`, or a parameter file of CAMB. A table may start from a catalog entry or a file
    with `name`. It is needed only for CAMB's spectra and for templates that depend on it."""
    spectra: Any = "lensed"
    """The power spectra of the sky, without beam or noise, which set the weights and the
    simulations. They are CAMB's `"lensed"` (the default) or `"unlensed"` spectra, or come from a
    file. Tables from CAMB, CLASS, Planck and healpy need no options."""
    lensing_bias: Literal["report", "subtract", "ignore"] | None = None
    """What to do about the bias that the bispectrum of CMB lensing gives each amplitude: `"report"`
    it beside the result, `"subtract"` it, or `"ignore"` it. By default it is reported if the
    spectra are CAMB's lensed ones."""

    @field_validator("spectra")
    @classmethod
    def _parse_spectra(cls, value: Any, info: ValidationInfo) -> Any:
        """Return "lensed" or "unlensed" as it is, and anything else as a `Source`."""
        if isinstance(value, str) and value in ("lensed", "unlensed"):
            return value
        is_table_without_file = isinstance(value, Mapping) and "file" not in value
        if is_table_without_file and any(hasattr(item, "shape") for item in value.values()):
            value = {"file": value}  # spectra by name
        source = Source.model_validate(value, context=info.context)
        source.check(RULES["spectra"])
        return source


class Experiment(Table):
    """The table [experiment]: what the instrument does to the sky, and how maps are weighted."""

    beam: ByField = {}
    """The beam, as the FWHM of a Gaussian in arcmin or as a file of b_ℓ. Give one value or a table
    by field. By default there is no beam."""
    noise: ByField = {}
    """The noise, as a white level in µK arcmin or as a file of N_ℓ in µK². Give one value or a
    table by field. By default there is no noise."""
    pixel_window: ByField = {}
    """Whether the sky is also smoothed by the window function of its pixels, or a file of that
    window. Give one value or a table by field. The default is true for maps and false for a_ℓm."""
    mask: Annotated[ByField, BeforeValidator(_products_by_field)] = {}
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
    weighting: Literal["isotropic", "optimal"] = "isotropic"
    """How the data are weighted. `"isotropic"`, the default, weights each multipole by its inverse
    total power. `"optimal"` applies the inverse covariance of the masked sky with its inhomogeneous
    noise, by a Wiener filter. That costs more, and gives smaller errors for a survey that is small
    or whose depth varies."""
    inpaint: bool = True
    """Whether to fill what the mask hides smoothly from its edges, which keeps power from leaking
    between multipoles. The default is true."""
    purify_b: bool = False
    """Whether to keep the mask from leaking E modes into B. The default is false."""
    nside: Integer | None = Field(default=None, ge=1, le=bounds.MAX_NSIDE)
    """The HEALPix resolution of simulated maps where there are no data maps. a_ℓm need it for
    `pixel_window = true`. By default it is that of the mask, raised to lmax/2 or more; a CAR mask
    keeps its own pixels."""
    sky_fraction: Number | None = Field(default=None, ge=1e-8, le=1)
    """The observed fraction of the sky, for a forecast with no mask or for a_ℓm that are already
    masked. The default is 1."""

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


class BasisTable(Table):
    """The table [basis]: the functions in which bispectra are expanded."""

    kind: Literal["adapted", "primordial", "legendre", "fourier", "bins", "custom"] | None = None
    """The family of functions of ℓ whose products expand the bispectrum. `"adapted"`, the default,
    is fitted to the templates and needs the fewest. `"primordial"` represents any smooth scalar
    shape, for `xm.likelihood`, and needs no template. `"legendre"`, `"fourier"` and `"bins"` are
    fixed families, and `"custom"` goes with `function` or `file`."""
    correlation: Number | None = Field(default=None, gt=0, le=1)
    """The basis grows until the expansion of every template has this correlation with the exact
    one. An error bar is larger than the ideal one by its inverse. The default is 0.99."""
    size: Integer | None = Field(default=None, ge=1, le=bounds.MAX_LMAX + 1)
    """The number of functions per field, in place of `correlation`. There is at most one per
    multipole."""
    projection: Literal["joint", "triplet"] = "joint"
    """How a template is expanded: `"joint"`, the default, fits all triplets of fields together, and
    `"triplet"` fits each by itself, as in arXiv:1904.02599."""
    edges: list[Annotated[Integer, Field(ge=-(10**6), le=10**6)]] | None = Field(
        default=None, max_length=bounds.MAX_LMAX + 2
    )
    """The edges of bins in ℓ, in place of `correlation` or `size`. Bin i has edges[i] ≤ ℓ <
    edges[i+1], and the last bin includes its upper edge."""
    function: Any = None
    """Your own basis, as `"file.py:name"`. It is called as `name(field, ell)` and returns an array
    of shape (function, ell)."""
    file: Location = None
    """Your own basis for all fields, as a table with a column of ℓ and one column per function."""
    radial: bool | None = None
    """Whether to add the radial functions of the local shape to a `"legendre"` basis. By default
    they are added when the basis is grown for the local shape."""
    parity: Literal["even", "odd", "both"] | None = None
    """Also measure every triplet of fields with this parity of ℓ₁ + ℓ₂ + ℓ₃, as for a
    reconstruction or a blind test. By default only what the templates need is measured."""

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        """Refuse keys that do not go together."""
        self._at_most_one("correlation", "size", "edges")
        self._at_most_one("correlation", "function", "file")
        is_custom = self.function is not None or self.file is not None
        if self.kind and is_custom != (self.kind == "custom"):
            raise ValueError('kind = "custom" goes with function or file, and they with it')
        if self.radial and self.kind != "legendre":
            raise ValueError('radial goes with kind = "legendre"')
        return self


class Steps(Table):
    """Evenly spaced values of a parameter, both ends included."""

    start: Number
    """The first value."""
    stop: Number
    """The last value."""
    num: Integer = Field(ge=2, le=bounds.MAX_TEMPLATES)
    """The number of evenly spaced values, both ends included."""


def _parse_parameter(name: str, value: Any) -> float | list[float]:
    """Return the value of a template's parameter, or the list of its values if it is scanned."""
    is_scan = isinstance(value, Mapping | list | tuple | np.ndarray)
    if is_scan and (is_in_scans(name) or not name.isidentifier()):
        raise ValueError(f"'{name}' cannot name a scanned parameter; choose another name")
    if isinstance(value, Mapping):
        steps = Steps.model_validate(value)
        value = np.linspace(steps.start, steps.stop, steps.num)
    values = np.asarray(value)
    is_real = values.dtype.kind in "iuf"
    if not is_real or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a number, a list of them, or {{ start, stop, num }}")
    if not values.size or np.unique(values).size < values.size:
        raise ValueError(f"the values of {name} must be distinct, and one or more")
    return values.astype(float).tolist()


class TemplateTable(Table):
    """An entry of [templates]: one bispectrum, or a scan over its parameters."""

    shape: str | None = None
    """A built-in shape: a primordial one such as `"local"`, `"equilateral"` or `"orthogonal"`, or
    `"tensor"`, `"lensing"` or `"point-sources"`. By default it is the entry's label, unless `file`
    or `function` is given."""
    file: Location = None
    """A tabulated bispectrum in µK³: a zarr dataset with the variable `bispectrum` over (triplet,
    ell1, ell2, ell3) and the attribute `form`."""
    function: Any = None
    """Your own shape, as `"file.py:name"`; `form` says what it computes. It is run only if the
    analysis is a local file."""
    form: Literal["primordial", "reduced", "angle-averaged"] | None = None
    """What `function` returns. `"primordial"`, the default, is B_ζ(k₁, k₂, k₃) at fNL = 1 with k in
    1/Mpc. `"reduced"` and `"angle-averaged"` are b and B in µK³, as functions of (triplet, ell1,
    ell2, ell3)."""
    parameters: dict[str, Any] = {}
    """The parameters of the shape, or keyword arguments of the function. A list of values or `{
    start, stop, num }` makes a scan, with one template for each combination."""
    parity: Literal["even", "odd", "both"] = "both"
    """Keep only the part with this parity of ℓ₁ + ℓ₂ + ℓ₃. The default is `"both"`."""
    triplets: Annotated[list[str] | None, BeforeValidator(as_list)] = None
    """Keep only these triplets of fields, such as `["TTB"]`. Nothing is computed for the others. By
    default all are kept."""
    orthogonal_to: Annotated[list[str] | None, BeforeValidator(as_list)] = None
    """The labels of other entries of `[templates]`. Their best-fitting combination is subtracted
    from this template, and their amplitudes are left free when it is fitted, so that its own
    measures only what they cannot mimic. By default nothing is subtracted."""
    save: bool = False
    """Whether to write the bispectrum itself to the store, which a scan cannot do. Its size grows
    as lmax³. The default is false."""

    @field_validator("parameters")
    @classmethod
    def _parse_parameters(cls, parameters: dict[str, Any]) -> dict[str, float | list[float]]:
        return {name: _parse_parameter(name, value) for name, value in parameters.items()}

    @property
    def point_count(self) -> int:
        """The number of templates that it stands for: the points of its scan, or else 1."""
        values = self.parameters.values()
        return math.prod(len(value) for value in values if isinstance(value, list))

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        """Refuse keys that do not go together."""
        self._at_most_one("shape", "file", "function")
        if self.form and self.function is None:
            raise ValueError("form goes with function; a file gives its own as an attribute")
        if self.file is not None and (self.parameters or not isinstance(self.file, str)):
            raise ValueError("file is the name of a zarr dataset, and takes no parameters")
        if self.save and any(isinstance(value, list) for value in self.parameters.values()):
            raise ValueError("a scan cannot be saved; give the point to save an entry of its own")
        return self


class Skies(Table):
    """The keys that name maps or a_ℓm, which [data] and [simulations] share."""

    maps: SkyList = None
    """The skies as HEALPix or CAR maps of I or IQU, one entry each. An entry is a file or a glob, a
    part of a file, a table of files by component, or a weighted sum of those."""
    alms: SkyList = None
    """The skies as files of a_ℓm with one HDU per field, in place of `maps`. With a mask, they are
    taken to be of the whole sky."""
    units: Units | None = None
    """The unit of the files. It overrules the header of a file of T, E or B, with a warning, unless
    the values side with the header. `"dimensionless"` is ΔT/T with T = 2.7255 K. By default it is
    what each file says."""
    polarisation: Literal["cosmo", "iau"] | None = None
    """The sign convention of U: `"cosmo"`, which is HEALPix's, or `"iau"`. It overrules a header,
    with a warning. By default it is what each map says, or else `"cosmo"`."""
    ordering: Literal["ring", "nested"] | None = None
    """The order of the HEALPix pixels. It overrules a header if the values bear it out, with a
    warning. By default it is what each FITS file says, and an array is taken as RING."""

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        """Refuse both kinds of sky at once, an empty list, and options of maps without maps."""
        self._at_most_one("maps", "alms")
        if self.maps == [] or self.alms == []:
            raise ValueError("the list of files is empty")
        if self.maps is None and (self.polarisation or self.ordering):
            raise ValueError("polarisation and ordering go with maps")
        return self


class Data(Skies):
    """The table [data]: the observed skies."""

    check_power: bool = True
    """Whether to stop if a map's power is grossly different from that of the theory, beam and
    noise, as it is with wrong units. The default is true."""
    null: bool = False
    """Whether the maps contain noise alone, as the difference of two halves of the data does. The
    simulations then contain noise alone too, while the weights stay those of the sky with its
    signal. The default is false."""


class Simulations(Skies):
    """The table [simulations]: the simulated skies, and the Monte Carlo calibration."""

    count: Integer | None = Field(default=None, ge=0, le=bounds.MAX_SKIES)
    """The number of simulations. The default is 100 if the linear term, `inject` or `errors` needs
    them, and otherwise 0."""
    seed: Integer = Field(default=0, ge=0)
    """The seed of the random numbers. The same seed gives the same skies on any number of workers.
    The default is 0."""
    inject: dict[str, Number | dict[str, Number]] = {}
    """The amplitudes of non-Gaussianity to put into the simulations, by template, as in `{ local =
    50 }`, or by triplet, as in `{ local = { TTE = 50 } }`. By default the simulations are
    Gaussian."""
    linear_term: bool | None = None
    """Whether to subtract the estimator's linear term, which the simulations give. It removes the
    extra variance that a mask or inhomogeneous noise causes. The default is true with a mask, a
    filter, inhomogeneous noise or your own simulations."""
    errors: bool = False
    """Whether to quote errors and covariances from the scatter of these simulations, as a
    non-Gaussian field or a strong signal calls for. It needs at least 10 of them, and N give each
    error to about 1/√(2N). By default the errors are those of a Gaussian sky, unless the
    simulations show them to be too small."""
    response_rounds: Integer | None = Field(default=None, ge=0, le=bounds.MAX_ROUNDS)
    """The number of Monte Carlo rounds that measure how a mask or a filter changes the response to
    each template. With 0, the sky fraction alone is used. By default they go on until the response
    is known to 1 %, but a forecast with no filter and isotropic weighting has none."""

    @model_validator(mode="after")
    def _check_simulations(self) -> Self:
        """Refuse an injection into the user's skies, and one round, which gives no error bar."""
        if self.inject and (self.maps or self.alms):
            raise ValueError("inject applies to xmodal's simulations, not to those read from files")
        if self.response_rounds == 1:
            raise ValueError("response_rounds must be 0, or 2 or more")
        return self


class Cuts(Table):
    """The table [cuts]: tests of stability."""

    lmax: Annotated[list[Integer] | None, BeforeValidator(as_list)] = None
    """Repeat the analysis with each of these as the highest multipole."""
    lmin: Annotated[list[Integer] | None, BeforeValidator(as_list)] = None
    """Repeat the analysis with each of these as the lowest multipole."""
    fields: Annotated[list[str | list[str]] | None, BeforeValidator(as_list)] = None
    """Repeat the analysis with only these fields. An entry is the name of one field, or of several,
    as in `"TE"` or `["T", "E"]`."""

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if sum(len(entries or ()) for _, entries in self) > bounds.MAX_CUTS:
            raise ValueError(f"give at most {bounds.MAX_CUTS} cuts")
        return self


class Compute(Table):
    """The table [compute]: how the numbers are computed."""

    precision: Literal["double", "single"] = "double"
    """The precision of maps and transforms. `"single"` is nearly twice as fast as `"double"`, the
    default, and needs half the memory for maps. Maps stay in double precision if the faintest C_ℓ
    in use is below 10⁻⁹ of the largest."""


class Keys(Table):
    """A whole analysis file, as it is written."""

    fields: dict[str, Range] = Field(min_length=1, max_length=bounds.MAX_FIELDS)
    """The fields to analyse, each with its range of multipoles. `T`, `E` and `B` are the CMB's. Any
    other name needs spectra from a file, and templates from a file or a function."""
    theory: Theory = Theory()
    """The model of the sky without the instrument: its cosmology and its power spectra."""
    experiment: Annotated[
        Experiment, BeforeValidator(_from_catalog("experiments", "experiment"))
    ] = Experiment()
    """What the instrument does to the sky, as a table or as the name of an experiment in the
    catalog. In a table by field, `P` stands for both E and B. If it is left out, the sky is whole
    and noiseless."""
    basis: BasisTable = BasisTable()
    """The separable functions in which bispectra are expanded and measured. If it is left out, a
    basis is adapted to the templates."""
    templates: dict[str, TemplateTable] = {}
    """The bispectra whose amplitudes are measured. The key of an entry is its label, and also its
    shape unless `shape`, `file` or `function` is given."""
    data: Data = Data()
    """The observed skies. If it is left out, the analysis is a forecast."""
    simulations: Simulations = Simulations()
    """Simulated skies, which give the linear term and check the error bars. xmodal makes them,
    unless `maps` or `alms` names your own. If it is left out, there are as many as the linear term
    needs."""
    cuts: Cuts = Cuts()
    """Tests of stability. Each value repeats the analysis narrowed in that one way, from the same
    pass over the maps. If it is left out, there are none."""
    compute: Compute = Compute()
    """How the numbers are computed."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        """Refuse a field whose name is reserved or not a word, and an unprintable label."""
        for name in self.fields:
            if not _FIELD_NAME.fullmatch(name) or name in ("Q", "U", "P", *SOURCE_KEYS):
                raise ValueError(
                    f"fields: '{name}' cannot name a field; use letters, digits and _, and for "
                    "polarisation E and B"
                )
        for label in self.templates:
            if not _LABEL.fullmatch(label):
                raise ValueError(f"templates: {label!r} is empty or contains a control character")
        return self

    @model_validator(mode="after")
    def _check_template_count(self) -> Self:
        """Refuse too many templates, and blame the largest scan."""
        total = sum(table.point_count for table in self.templates.values())
        if total > bounds.MAX_TEMPLATES:
            largest = max(self.templates, key=lambda label: self.templates[label].point_count)
            raise ValueError(
                f"templates.{largest}: with all scans there are {total} templates, and the limit "
                f"is {bounds.MAX_TEMPLATES}"
            )
        return self

    @model_validator(mode="after")
    def _check_data_are_named(self) -> Self:
        if self.data.units and not (self.data.maps or self.data.alms):
            raise ValueError("data: give maps or alms, or leave the table out for a forecast")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the fields, in the order in which they are given."""
        return tuple(self.fields)

    @property
    def ranges(self) -> Ranges:
        """(lmin, lmax) of each field."""
        return tuple((ell_range.lmin, ell_range.lmax) for ell_range in self.fields.values())

    @property
    def lmin(self) -> int:
        """The smallest multipole in use."""
        return min(ell_range.lmin for ell_range in self.fields.values())

    @property
    def lmax(self) -> int:
        """The largest multipole in use."""
        return max(ell_range.lmax for ell_range in self.fields.values())

    @property
    def has_polarisation(self) -> bool:
        """Whether E or B is in use."""
        return any(field in self.fields for field in POLARISATION)

    @property
    def has_t_or_e(self) -> bool:
        """Whether T or E is in use: the fields that scalar perturbations give rise to."""
        return "T" in self.fields or "E" in self.fields
