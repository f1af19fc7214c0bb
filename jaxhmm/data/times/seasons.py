from jaxhmm.data.times.clock import DAY, as_seasons, cycles_of, periods_of  # noqa: F401
