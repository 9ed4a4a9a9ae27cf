"""The keys of an analysis file. Each one's docstring is its entry in the schema and the manual.

Each class is a table of the file, and `Keys` is the whole. A table checks what it can by itself;
checks that involve several tables or any file are in `consistency.py`. The larger tables are in
`experiment_keys.py` and `template_keys.py`, the options of a file in `sources.py`, and the types
that keys have in `key_types.py`.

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

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from xmodal.analysis import bounds
from xmodal.analysis.experiment_keys import Channel, Experiment
from xmodal.analysis.key_types import (
    AUTO_PRECISION,
    SOURCE_KEYS,
    Integer,
    Location,
    Number,
    PrecisionOrAuto,
    Table,
    as_list,
    from_catalog,
    not_boolean,
    with_channels_of_catalog,
)
from xmodal.analysis.sources import RULES, Source, parse_spectra
from xmodal.analysis.template_keys import ContaminantTable, Skies, TemplateTable
from xmodal.core.observables import Observable, Observables
from xmodal.core.types import CMB_FIELDS, POLARISATION, Ranges
from xmodal.errors import InputError

_FIELD_NAME = re.compile(r"[^\W\d]\w*")
_LABEL = re.compile(r"[^\x00-\x1f]+")


class FieldTable(Table):
    """An entry of [fields]: the multipoles of one field, and what kind of quantity it is."""

    lmin: Integer = Field(default=2, ge=2)
    """The lowest multipole in use, 2 or more. The default is 2."""
    lmax: Integer = Field(le=bounds.MAX_LMAX)
    """The highest multipole in use. The time per map grows about as its 2.6th power."""
    units: str | None = Field(default=None, pattern=r"^\S[^\x00-\x1f]{0,39}$")
    """The unit of a field that is not a temperature, such as `"1"` for a galaxy overdensity or a
    convergence. Its maps, spectra and templates are then taken as they are: nothing is converted,
    or assumed of the CMB. By default a field is a temperature, and is converted to µK."""
    spin: Annotated[Literal[0, 2], BeforeValidator(not_boolean)] | None = None
    """It is 2 for a field such as shear, whose maps have two components like Q and U. If it is
    called `shear`, its modes are measured as `shear_E` and, if the noise or the spectra give that
    power, `shear_B`. To choose the modes or their ranges, list them under those names. The default
    is 0, but for E and B."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.lmin > self.lmax:
            raise ValueError(f"lmin = {self.lmin} is above lmax = {self.lmax}")
        return self


class Theory(Table):
    """The table [theory]: the sky without the instrument."""

    cosmology: Annotated[
        dict[str, Any] | None, BeforeValidator(from_catalog("cosmologies", "theory.cosmology"))
    ] = None
    """The cosmological model: a catalog name such as `"planck2018"`, a table of arguments of
    `camb.set_params`, or a parameter file of CAMB. A table may start from a catalog entry or a file
    with `name`. It is needed only for CAMB's spectra and for templates that depend on it."""
    spectra: Any = "lensed"
    """The power spectra of the sky, without beam or noise, which set the weights and the
    simulations. They are CAMB's `"lensed"` (the default) or `"unlensed"` spectra, or come from a
    file. Tables from CAMB, CLASS, Planck and healpy need no options. With a cosmology, a file
    for other fields may leave out the CMB's own spectra, which are then CAMB's lensed ones."""
    lensing_bias: Literal["report", "subtract", "ignore"] | None = None
    """What to do about the bias that CMB lensing gives each amplitude: `"report"` it beside the
    result, or `"subtract"` it, as `lensing = {}` in `[contaminants]` does. Either way the error
    includes the variance from lensing; `"ignore"` leaves out both. By default the bias is reported
    if the spectra are CAMB's lensed ones."""
    residual_lensing: Any = None
    """For a delensed sky, the share of the lensing potential's power that is left: a number from 0
    to 1, or a file of that share by multipole, outside whose rows it is 1. It acts on CAMB's lensed
    spectra, on the bispectrum, bias and variance of lensing, and on lensed simulations. The default
    is 1."""

    @field_validator("residual_lensing")
    @classmethod
    def _parse_residual_lensing(cls, value: Any, info: ValidationInfo) -> Source | None:
        """Return a share or a file as a `Source`, which `read_keys` makes a `ResidualLensing`."""
        if value is None:
            return None
        source = Source.model_validate(value, context=info.context)
        source.check(RULES["residual_lensing"])
        if (source.value or 0) > 1:
            raise ValueError(f"expected a share from 0 to 1, not {source.value:g}")
        return source

    @field_validator("spectra")
    @classmethod
    def _parse_spectra(cls, value: Any, info: ValidationInfo) -> Any:
        """Return "lensed" or "unlensed" as it is, and anything else as a `Source`."""
        if isinstance(value, str) and value in ("lensed", "unlensed"):
            return value
        return parse_spectra(value, info)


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
    lensed: bool | None = None
    """Whether the simulations are lensed. xmodal's own are by default Gaussian, with the lensed
    spectra. With true they are remapped by a lensing potential that is correlated with T and E,
    which takes several times as long. For files of simulations it only states whether those are
    lensed, as by default they are taken to be."""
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
    each template. With 0, the sky fraction alone is used, which a weighting of your own does not
    allow. By default they go on until the response is known to 1 %, but a forecast with no filter
    and isotropic weighting has none. With both E and B, each of three groups of triplets gets this
    number, and the default is content with 4.5 %."""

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

    precision: PrecisionOrAuto = AUTO_PRECISION
    """The precision of maps and transforms. `"single"` is nearly twice as fast as `"double"`, and
    needs half the memory for maps. `"auto"`, the default, is the precision of an existing store.
    For a new one it is single if the analysis is large and that is safe, and otherwise double. Even
    with `"single"`, maps stay in double precision if the faintest C_ℓ in use is below 10⁻⁹ of the
    largest."""


class Keys(Table):
    """A whole analysis file, as it is written."""

    fields: dict[str, FieldTable] = Field(min_length=1, max_length=bounds.MAX_FIELDS)
    """The fields to analyse, each with its range of multipoles. `T`, `E` and `B` are the CMB's. Any
    other field should declare its `units`, and needs its spectra from a file."""
    theory: Theory = Theory()
    """The model of the sky without the instrument: its cosmology and its power spectra."""
    experiment: Annotated[
        Experiment, BeforeValidator(from_catalog("experiments", "experiment"))
    ] = Experiment()
    """What the instrument does to the sky, as a table or as the name of an experiment in the
    catalog. In a table by field, `P` stands for both E and B. If it is left out, the sky is whole
    and noiseless."""
    channels: dict[str, Channel] = Field(default={}, max_length=bounds.MAX_FACTORS)
    """Several surveys or frequencies of one sky, whose noise is independent. What a channel leaves
    out comes from `[experiment]`. Each sky then lists its maps by channel. If it is left out, there
    are those of an experiment from the catalog, or else one that `[experiment]` describes."""
    basis: BasisTable = BasisTable()
    """The separable functions in which bispectra are expanded and measured. If it is left out, a
    basis is adapted to the templates."""
    templates: dict[str, TemplateTable] = {}
    """The bispectra whose amplitudes are measured. The key of an entry is its label, and also its
    shape unless `shape`, `file` or `function` is given."""
    contaminants: dict[str, ContaminantTable] = {}
    """Other signals in the data, such as lensing and foregrounds. The bias that each gives to the
    amplitudes is subtracted, and its uncertainty is added to their errors. An entry takes the keys
    of a template, or `maps` of the foreground alone. If it is left out, nothing is subtracted."""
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

    @model_validator(mode="before")
    @classmethod
    def _take_channels_from_catalog(cls, tables: Any, info: ValidationInfo) -> Any:
        return with_channels_of_catalog(tables, info)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        """Refuse a field whose name is reserved or not a word, and an unprintable label."""
        for name in self.fields:
            if not _FIELD_NAME.fullmatch(name) or name in ("Q", "U", "P", *SOURCE_KEYS):
                raise ValueError(
                    f"fields: '{name}' cannot name a field; use letters, digits and _, and for "
                    "polarisation E and B"
                )
        for table in ("templates", "contaminants", "channels"):
            for label in getattr(self, table):
                if not _LABEL.fullmatch(label):
                    raise ValueError(f"{table}: {label!r} is empty or contains a control character")
        return self

    @model_validator(mode="after")
    def _check_declarations(self) -> Self:
        """Refuse a unit or a spin for the CMB, and two declarations that claim one name."""
        for name, table in self.fields.items():
            observable = Observable.of_field(name, table.spin or 0, table.units)
            is_declared = table.units is not None or table.spin is not None
            if is_declared and observable.name in (*CMB_FIELDS, "P", "Q", "U"):
                raise ValueError(
                    f"fields.{name}: T, E and B are the CMB's, and take neither units nor spin; "
                    "give any other field another name"
                )
            if not observable.spin:
                continue
            for other in {observable.name, *observable.fields, *observable.components} - {name}:
                if other in self.fields:
                    self._check_partner(name, other, observable)
        return self

    def _check_partner(self, name: str, other: str, observable: Observable) -> None:
        """Refuse the field `other`, unless it and `name` are the two modes of the `observable`."""
        if {name, other} != set(observable.fields):
            raise ValueError(
                f"fields.{other}: this name belongs to the spin-2 field {name}; rename one of them"
            )
        if (self.fields[other].spin, self.fields[other].units) != (2, observable.unit):
            raise ValueError(f"fields.{other}: give it the same spin and units as {name}")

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
    def observables(self) -> Observables:
        """The spin and the unit of each field."""
        spins = [table.spin or 0 for table in self.fields.values()]
        units = [table.units or "" for table in self.fields.values()]
        return Observables.from_lists(self.names, spins, units)

    @property
    def b_modes(self) -> list[str]:
        """The fields in use that are B modes, of the CMB or of any other spin-2 observable."""
        return self.observables.b_modes(self.names)

    @property
    def inpainted_fields(self) -> tuple[str, ...]:
        """The fields that isotropic weighting inpaints if they are masked."""
        if self.experiment.inpaint is None:
            return tuple(name for name, table in self.fields.items() if table.units is None)
        return self.names if self.experiment.inpaint else ()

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
        """Whether the CMB's E or B is in use."""
        return any(field in self.fields for field in POLARISATION)

    @property
    def has_lensed_simulations(self) -> bool:
        """Whether any simulations are lensed: xmodal's if that is asked, the user's unless denied.

        Those of a null test have no signal, and so never are.
        """
        table = self.simulations
        is_lensed = bool(table.maps or table.alms) if table.lensed is None else table.lensed
        return is_lensed and not self.data.null

    @property
    def draws_lensed_skies(self) -> bool:
        """Whether the simulations are xmodal's own, and are lensed by remapping."""
        return self.has_lensed_simulations and not (self.simulations.maps or self.simulations.alms)

    @property
    def has_amplitudes(self) -> bool:
        """Whether amplitudes are estimated: of templates, or later by the likelihood."""
        return bool(self.listed_templates) or self.basis.kind == "primordial"

    @property
    def listed_templates(self) -> dict[str, TemplateTable]:
        """The entries that the user has listed in [templates], without any free contaminants."""
        tables = self.templates.items()
        return {label: table for label, table in tables if not isinstance(table, ContaminantTable)}

    def by_experiment(self) -> list[tuple[str | None, Self]]:
        """Return each channel's name, and the keys with that channel as their [experiment].

        Without [channels] there is one, which has no name.
        """
        if not self.channels:
            return [(None, self)]
        return [
            (name, self.model_copy(update={"experiment": channel}))
            for name, channel in self.channels.items()
        ]

    def with_free_contaminants(self) -> Self:
        """Return the keys with each free contaminant among the templates, unless it is already.

        Its score is then measured and calibrated like theirs. A null test has no contaminants.
        """
        templates = dict(self.templates)
        for label, table in self.contaminants.items():
            listed = self.templates.items()
            is_listed = any(other.is_written_as(name, table, label) for name, other in listed)
            if not table.is_free or is_listed or self.data.null:
                continue
            if label in templates:
                raise InputError(
                    f"contaminants.{label}: another bispectrum in [templates] has this label; "
                    "rename one of them"
                )
            templates[label] = table
        return self.model_copy(update={"templates": templates})

    @property
    def has_t_or_e(self) -> bool:
        """Whether T or E is in use: the fields that scalar perturbations give rise to."""
        return "T" in self.fields or "E" in self.fields
