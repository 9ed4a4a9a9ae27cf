"""Function calls as dask tasks."""

import re
import uuid
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from xmodal.errors import InputError, StorageError


@lru_cache(maxsize=256)
def task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function lazy. Equal calls are one task, so its arguments should be quick to hash.

    dask optimises the graphs of any tasks within a list, which is slow; pass those one by one.
    """
    lazy_function = delayed(function, pure=True)

    def lazy_call(*arguments: Any, **options: Any) -> Delayed:
        shared_options = {name: _sharing_graph(value) for name, value in options.items()}
        return lazy_function(*map(_sharing_graph, arguments), **shared_options)

    return lazy_call


def _sharing_graph(argument: Any) -> Any:
    """Return a dask array as the task of a copy of its values, and anything else as it is.

    `delayed` would copy the array's whole graph under new keys, so that all the work behind it
    would be done again for each task that takes it.
    """
    if not isinstance(argument, da.Array):
        return argument
    block = argument.rechunk(-1).to_delayed(optimize_graph=False).item()
    return delayed(np.array, pure=True)(block)


def call(function: Callable[..., Any], *lazy: Any, **plain: Any) -> Delayed:
    """Return a new task that calls `function`. Unlike `task`, this hashes none of the arguments.

    dask resolves any tasks among the `lazy` arguments, and never looks into the `plain` ones.
    """
    return named_call(function.__name__, function, *lazy, **plain)


def named_call(title: str, function: Callable[..., Any], /, *lazy: Any, **plain: Any) -> Delayed:
    """Return the task of `call`, named so that dask's dashboard shows the words of `title`."""
    words = re.findall("[a-z]+", title.lower())
    key = "-".join([*words, uuid.uuid4().hex])
    bound = partial(without_error_context, partial(function, **plain))
    return delayed(bound, name=function.__name__)(*map(_sharing_graph, lazy), dask_key_name=key)


def itself(value: Any) -> Any:
    """Return `value`. This stands in where a function is wanted but the value is already there."""
    return value


def without_error_context(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, and detach any error of xmodal's from the exception that led to it.

    dask sends an error with its whole context, which may hold credentials or fail to pickle.
    """
    try:
        return function(*arguments)
    except (InputError, StorageError) as error:
        error.__context__ = None
        raise
