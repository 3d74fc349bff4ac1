"""The experiment file, and the plan and bundles that are made from it."""
