from jaxhmm.data.future import given_by_sequence, future_values, with_future_values  # noqa: F401
