"""A model under the variants of a case, in the one form that every scheme reads."""
