"""The warnings of a finished run on the user's skies, where they are not as the analysis assumes.

Usually each sky is held against Gaussian skies of the stated model. But if the errors come from the
user's simulations, no sky need be Gaussian, and the model sets only the weights and the response.
The maps are then held against the simulations, and the model against what most simulations show.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xmodal.analysis.channel_keys import remarks_of_channel
from xmodal.analysis.inputs import Analysis
from xmodal.core.types import Arrays
from xmodal.pipeline.results import RunResults
from xmodal.remarks import Remark
from xmodal.sky.checks.outliers import check_among_simulations
from xmodal.stages.channel_reading import record_of_channel
from xmodal.stages.references import anisotropy_warnings, filter_warnings_of_simulations
from xmodal.stages.sky_records import FileChecks

_Records = Mapping[str, Sequence[Arrays]]
"""The saved arrays of each sky, by table."""


def sky_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield the warnings on the power and the isotropy of the maps and of any simulation files.

    Each channel is checked by itself, and then against the others.
    """
    analysis = results.analysis
    for observer in analysis.observers:
        records = {
            table: [record_of_channel(record, observer.channel) for record in of_table]
            for table, of_table in results.records.items()
        }
        yield from remarks_of_channel(_warnings_of_experiment(observer, records), observer.channel)
    if analysis.channels and analysis.keys.data.check_power:
        for table in results.records:
            for checks in _file_checks(results.records, table):
                yield from checks.check_remarks


def _warnings_of_experiment(analysis: Analysis, records: _Records) -> Iterator[Remark]:
    """Yield the warnings on the skies of one channel, or of an analysis without channels."""
    checks_power = analysis.keys.data.check_power
    if not analysis.has_errors_from_files:
        for table in records if checks_power else ():
            for checks in _file_checks(records, table):
                yield from checks.check_remarks
        yield from anisotropy_warnings(analysis, records)
        return
    if checks_power:
        yield from _findings_in_most_simulations(records)
        yield from _outlier_warnings(analysis, records)
    yield from filter_warnings_of_simulations(analysis, records["simulations"])


def _file_checks(records: _Records, table: str) -> list[FileChecks]:
    """Return the checks of each sky of a table that was read from a file."""
    return [
        FileChecks.from_arrays(record) for record in records.get(table, ()) if "power" in record
    ]


def _findings_in_most_simulations(records: _Records) -> Iterator[Remark]:
    """Yield one example of each kind of mismatch with the model that most simulations have."""
    simulations = _file_checks(records, "simulations")
    by_code = defaultdict(list)
    for checks in simulations:
        for code, remark in {remark.code: remark for remark in checks.check_remarks}.items():
            by_code[code].append(remark)
    for remarks in by_code.values():
        if len(remarks) > len(simulations) / 2:
            example = remarks[0]
            subject = f"{len(remarks)} of the simulations, such as {example.subject}"
            yield replace(example, subject=subject)


def _outlier_warnings(analysis: Analysis, records: _Records) -> Iterator[Remark]:
    """Yield a warning on each map whose power is far from that of the simulations."""
    keys = analysis.keys
    simulated = np.array([checks.power for checks in _file_checks(records, "simulations")])
    for sky, checks in zip(analysis.maps, _file_checks(records, "data"), strict=True):
        yield from check_among_simulations(
            checks.power, simulated, keys.names, keys.ranges, sky.label, keys.observables
        )
