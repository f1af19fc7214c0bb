from jaxhmm.data.times.order import on_its_times  # noqa: F401
