"""Finite MDPs, from Gymnasium, files, factories or a seed."""
