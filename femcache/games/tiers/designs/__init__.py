"""Ways to choose the caching probabilities of the two tiers."""
