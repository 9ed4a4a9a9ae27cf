"""What is known of each sky once it is measured: the content of a checkpoint of the step "cubic".

Stores keep these arrays by name, so the names must not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from xmodal.core.types import Arrays, Floats, Ints
from xmodal.remarks import Remark, remarks_from_array, remarks_to_array


@dataclass(frozen=True, eq=False)
class FileChecks:
    """What reading one of the user's skies, and comparing it with the model, has shown.

    Attributes
    ----------
    power
        The beam-deconvolved Ĉ_ℓ / ⟨m²⟩ in µK², shape (field, ℓ).
    reading_remarks
        The notes and warnings on how the file was read.
    check_remarks
        The warnings from the comparison, and an error if the mismatch is gross. They count only if
        `data.check_power` is on, which a later run may change.
    """

    power: Floats
    reading_remarks: Sequence[Remark]
    check_remarks: Sequence[Remark]

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Rebuild the checks from the result of `to_arrays`. Other arrays are ignored."""
        return cls(
            power=arrays["power"],
            reading_remarks=remarks_from_array(arrays.get("remarks", ())),
            check_remarks=remarks_from_array(arrays.get("check_remarks", ())),
        )

    def to_arrays(self) -> Arrays:
        """Return the checks as named arrays, which a checkpoint can save."""
        return {
            "power": self.power,
            "remarks": remarks_to_array(self.reading_remarks),
            "check_remarks": remarks_to_array(self.check_remarks),
        }


@dataclass(frozen=True, eq=False)
class SkyRecord:
    """The cubic term of one sky, and the diagnostics that came with it.

    The saved arrays may also include the binned power, which only the checks of anisotropy read.

    Attributes
    ----------
    beta_cubic
        Shape (parity, triplet, mode).
    signature
        The result of `BetaIntegrals.signature`, which tells realisations apart.
    checks
        None unless the sky was read from a file.
    solver_residual
        The relative residual of the Wiener filter; None with isotropic weighting.
    drawn_sizes
        The numbers of multipoles and of fields that were drawn; None unless xmodal simulated it.
    """

    beta_cubic: Floats
    signature: Floats
    checks: FileChecks | None
    solver_residual: Floats | None
    drawn_sizes: Ints | None

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Read the arrays that `cubic_terms` yields for one sky."""
        return cls(
            beta_cubic=arrays["beta"],
            signature=arrays["signature"],
            checks=FileChecks.from_arrays(arrays) if "power" in arrays else None,
            solver_residual=arrays.get("residual"),
            drawn_sizes=arrays.get("drawn"),
        )
