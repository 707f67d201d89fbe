"""The second-order scheme on generated boxes."""
