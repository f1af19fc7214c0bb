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


class EstimatorOptions(griffe.Extension):
    """Shows an estimator's fields as its arguments. Equinox makes it a dataclass, unseen by the parser."""

    def on_class_members(self, *, cls, **_):
        if cls.path.startswith("jaxhmm.estimators.") and "max_iterations" in cls.members:
            options = [
                griffe.Parameter(
                    name,
                    annotation=field.annotation,
                    default=field.value,
                    kind=griffe.ParameterKind.positional_or_keyword,
                )
                for name, field in cls.members.items()
                if "instance-attribute" in field.labels
            ]
            cls.set_member(
                "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*options))
            )
