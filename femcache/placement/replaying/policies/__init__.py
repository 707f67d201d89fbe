"""The baselines, and the scheme of Jiang et al."""
