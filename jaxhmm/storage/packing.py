"""Thousands of small documents as texts, with their arrays end to end in one for each type."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np


def packed(documents: Iterable[dict[str, Any]]) -> dict[str, Any]:
    pools, sizes = defaultdict(list), Counter()

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        kind = value.dtype.name
        pools[kind].append(value.ravel())
        sizes[kind] += value.size
        return {"packed": [kind, sizes[kind] - value.size, value.shape]}

    texts = [json.dumps(document, default=refer) for document in documents]
    return {"texts": texts, "pools": {kind: np.concatenate(each) for kind, each in pools.items()}}


def unpacked(node: dict[str, Any], number: int) -> dict[str, Any]:
    def resolve(part: dict[str, Any]) -> Any:
        if list(part) != ["packed"]:
            return part
        kind, begin, shape = part["packed"]
        return node["pools"][kind][begin : begin + math.prod(shape)].reshape(shape).copy()

    return json.loads(node["texts"][number], object_hook=resolve)
