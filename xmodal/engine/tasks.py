"""Function calls as dask tasks."""

import uuid
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from dask.delayed import Delayed, delayed

from xmodal.errors import InputError, StorageError


@lru_cache(maxsize=256)
def task(function: Callable[..., Any]) -> Delayed:
    """Make a function lazy. Equal calls are one task, so its arguments should be quick to hash.

    dask optimises the graphs of any tasks within a list, which is slow; pass those one by one.
    """
    return delayed(function, pure=True)


def call(function: Callable[..., Any], *lazy: Any, **plain: Any) -> Delayed:
    """`function` as a task. dask resolves the `lazy` arguments, and never looks at the `plain`."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    bound = partial(without_context, partial(function, **plain))
    return delayed(bound, name=function.__name__)(*lazy, dask_key_name=name)


def itself(value: Any) -> Any:
    """`value`, for where a task or a builder is wanted of something that is already there."""
    return value


def without_context(function: Callable[..., Any], *arguments: Any) -> Any:
    """dask sends an error with all that led to it, which may hold credentials or fail to pickle."""
    try:
        return function(*arguments)
    except (InputError, StorageError) as error:
        error.__context__ = None
        raise
