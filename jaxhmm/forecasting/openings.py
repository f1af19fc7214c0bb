from jaxhmm.forecasting.filtering import begins_as_in  # noqa: F401
