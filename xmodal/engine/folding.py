"""The rule by which steps that take no time share a line of progress with their neighbours."""

from dataclasses import dataclass, field

_QUICK_SECONDS = 1.0  # a pass that is shorter than this does not end a line
_MOST_FOLDED_SECONDS = 10.0  # quick passes end a line once they add up to this


@dataclass
class _Tally:
    """The items and the time of all the passes of one activity within a line."""

    item_count: int = 0
    seconds: float = 0.0


@dataclass
class FoldedSteps:
    """Consecutive passes that make one line of progress, which is named after its slowest step."""

    _tallies: dict[str, _Tally] = field(default_factory=dict)  # by the title of the activity
    _last_pass_seconds: float = 0.0

    def __bool__(self) -> bool:
        return bool(self._tallies)

    def add(self, title: str, item_count: int, seconds: float) -> None:
        """Count a pass that has ended, of the activity with this `title`."""
        tally = self._tallies.setdefault(title, _Tally())
        tally.item_count += item_count
        tally.seconds += seconds
        self._last_pass_seconds = seconds

    @property
    def seconds(self) -> float:
        """The time of all the passes."""
        return sum(tally.seconds for tally in self._tallies.values())

    @property
    def is_worth_a_line(self) -> bool:
        """Whether the passes have taken long enough to be shown without any further ones."""
        return self._last_pass_seconds >= _QUICK_SECONDS or self.seconds >= _MOST_FOLDED_SECONDS

    @property
    def title(self) -> str:
        """The name of the line, such as "Measuring simulations (200) and 3 quick steps"."""
        slowest = max(self._tallies, key=lambda title: self._tallies[title].seconds)
        title = counted_title(slowest, self._tallies[slowest].item_count)
        other_count = len(self._tallies) - 1
        if not other_count:
            return title
        noun = "step" if other_count == 1 else "steps"
        return f"{title} and {other_count} quick {noun}"


def counted_title(title: str, item_count: int) -> str:
    """Return the `title` of an activity, followed by its number of items if there are several."""
    return f"{title} ({item_count})" if item_count > 1 else title
