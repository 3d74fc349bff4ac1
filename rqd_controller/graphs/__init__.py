"""Topologies: where they come from, and how robust they are."""
