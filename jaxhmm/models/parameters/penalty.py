from jaxhmm.models.parameters.prior import Penalty, m_step_takes  # noqa: F401
