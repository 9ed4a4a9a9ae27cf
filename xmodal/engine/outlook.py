"""The time that a whole run has left, from the expected cost of its steps and its pace so far."""

from collections import defaultdict
from collections.abc import Mapping

from xmodal.engine.activity import Activity

_PRIOR_SECONDS = 60.0  # of work at the expected pace, which a slow start has to outweigh


class Outlook:
    """Corrects the expected times of a run's activities by the times that they have taken.

    `expected` has the seconds of each activity, in the order of the run. An activity may come in
    several passes, and one that is not listed is ignored.
    """

    def __init__(self, expected: Mapping[Activity, float]) -> None:
        self._expected = expected
        self._order = list(expected)
        self._spent: dict[Activity, float] = defaultdict(float)
        self._furthest = 0  # the highest position in `_order` that the run has reached

    def record(self, activity: Activity, seconds: float) -> None:
        """Count a pass that has ended."""
        if activity in self._expected:
            self._spent[activity] += seconds
            self._furthest = max(self._furthest, self._order.index(activity))

    def seconds_after(self, activity: Activity) -> float:
        """Return the time of all activities that follow this one and have not been reached."""
        position = self._furthest
        if activity in self._expected:
            position = max(position, self._order.index(activity))
        expected = sum(self._expected[later] for later in self._order[position + 1 :])
        return self._pace_before(position) * expected

    def seconds_left_of(self, activity: Activity) -> float:
        """Return the time that an activity is expected to take beyond its recorded passes."""
        if activity not in self._expected:
            return 0.0
        total = self._pace_before(self._order.index(activity)) * self._expected[activity]
        return max(total - self._spent.get(activity, 0.0), 0.0)

    def _pace_before(self, position: int) -> float:
        """Return the time taken over that expected, for the ended activities before `position`."""
        ended = [activity for activity in self._order[:position] if activity in self._spent]
        spent = sum(self._spent[activity] for activity in ended)
        expected = sum(self._expected[activity] for activity in ended)
        return (spent + _PRIOR_SECONDS) / (expected + _PRIOR_SECONDS)
