from jaxhmm.models.families.categorical import log_shares, to_log_odds, as_later_shares, from_later_shares  # noqa: F401
