"""A finite population that plays an exported policy."""
