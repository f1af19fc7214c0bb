"""Documents of earlier format versions, brought up to the present one."""

from typing import Any

import numpy as np

from jaxhmm.results.storage.tables import encoded_labels

Document = dict[str, Any]

# The fields that each version gave to a class, with the values under which an earlier model is unchanged.
NEW_FIELDS: dict[int, dict[str, Document]] = {
    2: {
        "MLP": {"skip": None},
        "Switching": {"links": [], "feedback": [], "partial_rows": False, "dwell": None},
    },
    4: {"Additive": {"knots": None}, "Effects": {"nodes": 1}},
}


def migrated(document: Document) -> Document:
    for step in STEPS[document["version"] - 1 :]:
        document = step(document)
    return document


def _from_version_1(document: Document) -> Document:
    """Version 1 knew no text, panels, transforms, harmonics, skips, priors, links, known regimes or stays.

    Its only sequences were those of a list.
    """
    data = document["data"]
    names = [level.get("name") for level in data["table"]["index"].get("levels", [])]
    numbered = names[:1] == ["sequence"]
    added = {"by": [], "levels": [], "depth": int(numbered), "numbered": numbered}
    added |= {
        "transform": None,
        "difference": [],
        "clock": None,
        "steps": None,
        "known_regimes": None,
    }
    changed = {"data": data | added, "model": _with_new_fields(document["model"], NEW_FIELDS[2])}
    return document | changed | {"prior": None, "log_prior": 0.0, "posterior": None}


def _from_version_2(document: Document) -> Document:
    """Version 2 knew no appended rows, and a posterior had no other draws for its tables."""
    if "members" in document:
        members = [(name, _from_version_2(own)) for name, own in document["members"]]
        return document | {"members": members}
    posterior = document.get("posterior") and {"table": None} | document["posterior"]
    return document | {"appended": None, "posterior": posterior}


def _from_version_3(document: Document) -> Document:
    """Version 3 filled in missing transition inputs. A fit that had some keeps its likelihood."""
    if "members" in document:
        members = [(name, _from_version_3(own)) for name, own in document["members"]]
        return document | {"members": members}
    designs = {name: document[name] for name in ("data", "appended") if document[name]}
    fills = {"fills_transition_inputs": any(map(_lacks_transition_input, designs.values()))}
    designs = {name: design | fills for name, design in designs.items()}
    return _with_new_fields(document | designs, NEW_FIELDS[4])


def _lacks_transition_input(design: Document) -> bool:
    table, names = design["table"], [term[0] for term in design["transition_inputs"]]
    columns = encoded_labels(table["columns"])
    return any(
        name in names and np.isnan(values).any()
        for name, values in zip(columns, table["values"], strict=True)
    )


def _with_new_fields(node: Any, fields: dict[str, Document]) -> Any:
    if isinstance(node, list | tuple):
        return [_with_new_fields(each, fields) for each in node]
    if not isinstance(node, dict):
        return node
    parts = {name: _with_new_fields(value, fields) for name, value in node.items()}
    return fields.get(node.get("class", ""), {}) | parts


STEPS = [_from_version_1, _from_version_2, _from_version_3]
