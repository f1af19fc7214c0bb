from jaxhmm.cli.output import with_flags  # noqa: F401
