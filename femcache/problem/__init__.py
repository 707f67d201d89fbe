"""A mean-field game as the solver sees it. Nothing here knows a case file, a mesh or a model."""
