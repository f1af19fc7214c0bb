from jaxhmm.automatic.windowed import facts_of, history_of  # noqa: F401
