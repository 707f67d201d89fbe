"""Games played on exported fields: finite populations, the content market and two tiers."""
