"""Documents of earlier format versions, brought up to the present one."""

from typing import Any

Document = dict[str, Any]


def migrated(document: Document) -> Document:
    for step in STEPS[document["version"] - 1 :]:
        document = step(document)
    return document


def _from_version_1(document: Document) -> Document:
    """Version 1 knew no text and no panels: its only sequences were those of a list."""
    data = document["data"]
    names = [level.get("name") for level in data["table"]["index"].get("levels", [])]
    numbered = names[:1] == ["sequence"]
    added = {"by": [], "levels": [], "depth": int(numbered), "numbered": numbered}
    return document | {"data": data | added}


STEPS = [_from_version_1]
