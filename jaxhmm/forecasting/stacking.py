from jaxhmm.forecasting.scores import naive_in_words, scored  # noqa: F401
