from jaxhmm.support.arrays import (  # noqa: F401
    ROUNDING_STEPS,
    is_rounding,
    mean_of,
    quantile_of,
    root,
    scale_of,
    size_of,
    spread_of,
    varies,
)
