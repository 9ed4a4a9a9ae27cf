"""Short keys that follow the content of values."""

import hashlib
import json
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A short key for JSON-like values and arrays."""

    def of_array(array: Any) -> list[Any]:
        array = np.ma.filled(array, np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)
        content = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
        return [content, array.shape, str(array.dtype)]

    text = json.dumps(parts, sort_keys=True, default=of_array)
    return hashlib.sha256(text.encode()).hexdigest()[:20]
