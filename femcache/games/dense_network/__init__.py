"""The ultra-dense network of Kim et al."""
