"""Exact solutions, the envelope, replay and the verdict. The judge reads only the run folder."""
