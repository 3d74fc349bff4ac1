"""A judged run as a page, as figures and as tables."""
