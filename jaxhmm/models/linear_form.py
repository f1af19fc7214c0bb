from jaxhmm.models.stability import (
    Companions,
    Slopes,
    DENSE,
    LONG_LAGS,
    PRECISION,
    LEAST_LOG_RADIUS,
    is_linear_gaussian,
    companions,
    noise_factors,
)  # noqa: F401
