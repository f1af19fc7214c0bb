from jaxhmm.data.conforming import series_like  # noqa: F401
from jaxhmm.data.design import series_design  # noqa: F401
from jaxhmm.data.panels import by_place, is_list_of_series  # noqa: F401
