from jaxhmm.data.times.calendar import RECENT_ROWS, continue_index, share_on_calendar  # noqa: F401
