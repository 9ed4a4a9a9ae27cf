"""The keys of [templates] and of [contaminants], and those that list skies; see `keys.py`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from xmodal.analysis import bounds
from xmodal.analysis.key_types import (
    Integer,
    Location,
    Number,
    SkyList,
    Table,
    Units,
    as_list,
)
from xmodal.analysis.sources import Source, parse_cross_spectrum
from xmodal.errors import InputError
from xmodal.io.store.bispectrum_table import (
    LabelledBispectra,
    TableContent,
    locate_bispectrum,
)
from xmodal.io.store.variables import is_in_scans

LENSING = "lensing"
"""The name of the built-in template of CMB lensing, and its label as a contaminant."""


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
    `"tensor"`, `"lensing"`, `"point-sources"`, `"cib"`, `"foreground-lensing"` or `"shot-noise"`.
    By default it is the entry's label, unless `file` or `function` is given."""
    spectrum: Source | None = None
    """For the shape `"foreground-lensing"`, the cross-spectrum C_L of the foreground with the
    lensing potential, as a table by multipole with a column for T, for E or for each. It is in µK
    and has no factor of L, unless its header or its options say otherwise."""
    counts: Annotated[list[str] | None, BeforeValidator(as_list)] = Field(
        default=None, min_length=1
    )
    """For the shape `"shot-noise"`, the fields that are overdensities of counted objects. Each has
    its 1/n̄ as `white` in `experiment.noise`. By default it is the only scalar that has both
    declared units and noise."""
    file: Location = None
    """A tabulated bispectrum in µK³: a zarr dataset with the variable `bispectrum` over (triplet,
    ell1, ell2, ell3) and the attribute `form`. In Python it may be the DataArray itself."""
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

    _counted: Any = PrivateAttr(default=None)

    @field_validator("spectrum", mode="plain")
    @classmethod
    def _parse_spectrum(cls, value: Any, info: ValidationInfo) -> Source | None:
        return None if value is None else parse_cross_spectrum(value, info)

    @field_validator("parameters")
    @classmethod
    def _parse_parameters(cls, parameters: dict[str, Any]) -> dict[str, float | list[float]]:
        return {name: _parse_parameter(name, value) for name, value in parameters.items()}

    @property
    def counted(self) -> Any:
        """For shot noise, the `Counted` that `find_inputs` has given it; or else None."""
        return self._counted

    def with_counted(self, counted: Any) -> Self:
        """Return a copy of the entry that has this `counted`, as do its own copies."""
        table = self.model_copy()
        table._counted = counted
        return table

    @property
    def point_count(self) -> int:
        """The number of templates that it stands for: the points of its scan, or else 1."""
        values = self.parameters.values()
        return math.prod(len(value) for value in values if isinstance(value, list))

    @property
    def is_restricted(self) -> bool:
        """Whether it keeps only some triplets or one parity, or is made orthogonal to others."""
        return bool(self.triplets or self.parity != "both" or self.orthogonal_to)

    def is_written_as(self, label: str, other: "TemplateTable", other_label: str) -> bool:
        """Tell whether the keys of this entry and of another show them to be one bispectrum.

        Entries with different keys may still be one. `TemplateEntry.is_all_of` decides that, once
        their defaults and their sectors are known.
        """
        if self.is_given_as_skies or other.is_given_as_skies:
            return False
        plain_keys = ("function", "form", "parameters", "counts", "parity", "orthogonal_to")
        if any(getattr(self, key) != getattr(other, key) for key in plain_keys):
            return False
        if set(self.triplets or ()) != set(other.triplets or ()):
            return False
        if self.file and other.file:
            return _is_one_table(self.file, label, other.file, other_label)
        if self.file or other.file:
            return False
        if self.spectrum and other.spectrum and not self.spectrum.is_same_as(other.spectrum):
            return False
        return self.function is not None or (self.shape or label) == (other.shape or other_label)

    @property
    def is_given_as_skies(self) -> bool:
        """Whether maps or a_ℓm stand in for the bispectrum, as they can for a contaminant."""
        return False

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        """Refuse keys that do not go together."""
        self._at_most_one("shape", "file", "function")
        if self.form and self.function is None:
            raise ValueError("form goes with function; a file gives its own as an attribute")
        is_table = isinstance(self.file, str | LabelledBispectra)
        if self.file is not None and (self.parameters or not is_table):
            raise ValueError(
                "file is the name of a zarr dataset, or a DataArray over (triplet, ell1, ell2, "
                "ell3), and takes no parameters"
            )
        if self.save and any(isinstance(value, list) for value in self.parameters.values()):
            raise ValueError("a scan cannot be saved; give the point to save an entry of its own")
        return self


class Skies(Table):
    """The keys that name maps or a_ℓm, which [data] and [simulations] share."""

    maps: SkyList = None
    """The skies as HEALPix or CAR maps of I or IQU, one entry each. An entry is a file or a glob, a
    part of a file, a table of files by component, or a weighted sum of those. A zarr store, a
    DataArray or a Dataset of labelled maps may stand for a file, and may hold many skies."""
    alms: SkyList = None
    """The skies as files of a_ℓm with one HDU per field, or as labelled arrays along `lm`, in place
    of `maps`. With a mask, they are taken to be of the whole sky."""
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


class ContaminantTable(TemplateTable, Skies):
    """An entry of [contaminants]: a bispectrum with the keys of a template, or a foreground map."""

    amplitude: Number | None = None
    """The factor on the contaminant's bispectrum, and so on its bias. The default is 1. A free
    amplitude is fitted instead, and this one only sets the bias in a forecast."""
    error: Annotated[Number, Field(ge=0)] | Literal["free"] = 0.0
    """The standard error of `amplitude`, which adds to the error of every template. With `"free"`,
    the amplitude is fitted to each map together with the template's, and is marginalised. The
    default is 0, for an amplitude that is known exactly."""

    @field_validator("error", mode="plain")
    @classmethod
    def _check_error(cls, value: Any) -> float | str:
        """Accept "free", or a finite number that is not negative."""
        if isinstance(value, str) and value == "free":
            return value
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and 0 <= value < math.inf):
            raise ValueError(f'expected a number that is 0 or more, or "free", not {value!r:.80}')
        return float(value)

    @property
    def is_given_as_skies(self) -> bool:
        """Whether maps or a_ℓm stand in for the bispectrum."""
        return bool(self.maps or self.alms)

    @property
    def is_free(self) -> bool:
        """Whether its amplitude is fitted."""
        return self.error == "free"

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        """Refuse the keys that do not suit a contaminant, or this kind of contaminant."""
        if any(isinstance(value, list) for value in self.parameters.values()):
            raise ValueError("a contaminant cannot be scanned; give each parameter one value")
        meaningless = {"orthogonal_to", "save"}
        if self.is_given_as_skies:
            meaningless |= TemplateTable.model_fields.keys()
        else:
            meaningless |= Skies.model_fields.keys()
        defaults = type(self).model_fields
        given = [key for key in sorted(meaningless) if not _is_at(self, key, defaults[key].default)]
        if given:
            kind = "maps" if self.is_given_as_skies else "a bispectrum"
            raise ValueError(f"'{given[0]}' has no meaning for a contaminant that is {kind}")
        if self.is_free and self.is_given_as_skies:
            raise ValueError(
                'error = "free" needs a bispectrum to fit; for a map, give the relative error of '
                "its bias as a number"
            )
        return self


def _is_one_table(
    file: str | LabelledBispectra, label: str, other_file: str | LabelledBispectra, other_label: str
) -> bool:
    """Tell whether two entries read the same tabulated bispectrum. A label chooses its variable."""
    try:
        content = TableContent(locate_bispectrum(file), "templates", label)
        return content == TableContent(locate_bispectrum(other_file), "templates", other_label)
    except InputError:  # which `list_templates` raises again, with the entry's key
        return False


def _is_at(table: Table, key: str, default: Any) -> bool:
    """Tell whether a key has its `default`. Its value may be an array, which has no plain ==."""
    value = getattr(table, key)
    return type(value) is type(default) and value == default
