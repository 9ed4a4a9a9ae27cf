"""The time that a whole run has left, from the expected cost of its steps and its pace so far."""

from collections import defaultdict
from collections.abc import Mapping

from xmodal.engine.activity import Activity

_TRUST = 60.0  # seconds of steps at the expected pace, which a slow start has to outweigh


class Outlook:
    """`expected` has the seconds of each step by its title, in order. A step may come in passes."""

    def __init__(self, expected: Mapping[Activity, float]) -> None:
        self._expected, self._titles = expected, list(expected)
        self._spent: dict[Activity, float] = defaultdict(float)
        self._place = 0

    def record(self, title: Activity, seconds: float) -> None:
        """Count a pass that has ended."""
        if title in self._expected:
            self._spent[title] += seconds
            self._place = max(self._place, self._titles.index(title))

    def after(self, title: Activity) -> float:
        """The seconds of all steps that follow this one."""
        place = max(self._place, self._titles.index(title) if title in self._expected else 0)
        return self._pace(place) * sum(map(self._expected.__getitem__, self._titles[place + 1 :]))

    def within(self, title: Activity) -> float:
        """The seconds that this step is expected to take beyond its recorded passes."""
        if title not in self._expected:
            return 0.0
        whole = self._pace(self._titles.index(title)) * self._expected[title]
        return max(whole - self._spent.get(title, 0.0), 0.0)

    def _pace(self, place: int) -> float:
        """Of the steps before `place`, which have no passes left."""
        ended = [title for title in self._titles[:place] if title in self._spent]
        spent, expected = (sum(own[t] for t in ended) for own in (self._spent, self._expected))
        return (spent + _TRUST) / (expected + _TRUST)
