"""The content market of Xu et al."""
