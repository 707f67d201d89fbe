"""A result for people and their tools: in words, in a notebook, as tables and labelled arrays."""
