"""All that a board runs."""
