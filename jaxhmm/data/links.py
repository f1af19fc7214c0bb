from jaxhmm.data.scales import Links, is_link, through_links  # noqa: F401
