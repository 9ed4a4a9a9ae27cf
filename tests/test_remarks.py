"""Remarks are records: their level and code decide what happens, and their wording never does."""

import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmodal import remarks
from xmodal.errors import ResultWarning
from xmodal.pipeline import earlier_releases
from xmodal.remarks import INPUT_CONVERTED, Level, Remark

any_remark = st.builds(Remark, st.sampled_from(Level), st.text(), st.text(), st.text())


@given(st.lists(any_remark, max_size=4))
def test_remarks_survive_a_checkpoint(listed):
    array = remarks.remarks_to_array(listed)
    assert array.dtype.kind == "U"  # so that it is saved without pickling
    assert remarks.remarks_from_array(array) == listed


def test_only_the_level_makes_a_warning():
    listed = [
        remarks.note("a", "Warning: this is only a note."),
        remarks.warning("b", "all is well.", "map.fits"),
    ]
    with warnings.catch_warnings(record=True, action="always") as issued:
        remarks.issue_warnings(listed)
    assert [(entry.category, str(entry.message)) for entry in issued] == [
        (ResultWarning, "map.fits: all is well.")
    ]


def test_only_the_code_says_that_the_first_release_misread_a_file():
    listed = [
        remarks.note(INPUT_CONVERTED, "in quite other words.", "beam.txt"),
        remarks.note("other", "It is converted accordingly.", "noise.txt"),
    ]
    assert earlier_releases.misread_files({"count": 0}, listed) == ["beam.txt"]
    assert earlier_releases.misread_files({"count": 0, "readers": 2}, listed) == []


@pytest.mark.parametrize(
    ("sentence", "level", "is_conversion"),
    [
        ("map.fits: it states no units.", Level.NOTE, False),
        ("Warning: map.fits: its power is low.", Level.WARNING, False),
        ("map.fits: it is in K. It is converted accordingly.", Level.NOTE, True),
    ],
)
def test_the_sentences_in_an_old_checkpoint_become_remarks(sentence, level, is_conversion):
    upgraded = earlier_releases.upgrade_checkpoint({"notes": [sentence]})
    (remark,) = remarks.remarks_from_array(upgraded["remarks"])
    assert (remark.level, remark.subject) == (level, "map.fits")
    assert (remark.code == INPUT_CONVERTED) == is_conversion
    assert remark.text == sentence.removeprefix("Warning: ")
