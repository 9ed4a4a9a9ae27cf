"""The text that `xmodal plan` prints."""

from collections import defaultdict
from collections.abc import Callable, Mapping

from xmodal.engine.activity import Activity
from xmodal.engine.progress import duration
from xmodal.planning.plan import Plan

_SMALLEST_SHARE = 0.02  # of the total, for a part to get a line of its own
_BYTES_PER_UNIT = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}


def plan_text(plan: Plan) -> str:
    """Return the time, memory and disk of `plan` as text, with their main parts and its notes."""
    time = f"Time: about {duration(plan.seconds)} on {plan.workers} worker"
    if plan.workers > 1:
        time += f"s ({duration(plan.cpu_seconds)} of CPU)"
    store = f"Store: about {_format_bytes(plan.store_bytes)}"
    if plan.scratch_bytes:
        store += f", and for a while {_format_bytes(plan.scratch_bytes)} more"
    lines = [
        f"{time}, in {plan.precision} precision",
        *_breakdown_lines(_merge_cuts(plan.activities), duration),
        f"Memory: about {_format_bytes(plan.memory_bytes)} for each worker",
        store,
        *_breakdown_lines(plan.store, _format_bytes),
        *(f"note: {text}" for text in plan.notes),
    ]
    return "\n".join(lines)


def _breakdown_lines(parts: Mapping[str, float], formatter: Callable[[float], str]) -> list[str]:
    """Return an indented line for each of the main `parts` of a total: its name and its size."""
    return [f"  {name:36}{formatter(size):>9}" for name, size in _main_parts(parts).items()]


def _merge_cuts(seconds_by_activity: Mapping[Activity, float]) -> dict[str, float]:
    """Return the seconds by title, with all activities of each cut under one."""
    merged: dict[str, float] = defaultdict(float)
    for activity, seconds in seconds_by_activity.items():
        title = f"The cut {activity.side_analysis}" if activity.side_analysis else activity.title
        merged[title] += seconds
    return merged


def _main_parts(parts: Mapping[str, float]) -> dict[str, float]:
    """Return the named `parts` of a total, with all small ones merged into one."""
    threshold = _SMALLEST_SHARE * sum(parts.values())
    main_parts = {name: size for name, size in parts.items() if size >= threshold}
    remainder = sum(size for size in parts.values() if size < threshold)
    if remainder:
        main_parts["all else"] = remainder
    return main_parts


def _format_bytes(count: float) -> str:
    """Format a number of bytes to two significant digits, in the largest unit that it fills."""
    unit = next((name for name, size in _BYTES_PER_UNIT.items() if count >= size), "kB")
    # Going back through a float gives "120" in place of "1.2e+02".
    rounded = float(f"{count / _BYTES_PER_UNIT[unit]:.2g}")
    return f"{rounded:g} {unit}"
