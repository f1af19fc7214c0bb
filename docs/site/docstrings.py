"""Fits the docstrings' style to the parser of the API reference."""

import re

import griffe


class SharedEntries(griffe.Extension):
    """Lets one entry describe several names, as in `max_iterations, tolerance: …`."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^    \w+(, \w+)+:",
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"),
                obj.docstring.value,
                flags=re.M,
            )
