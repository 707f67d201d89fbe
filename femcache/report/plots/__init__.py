"""Plots of a solution or a catalogue, and the figures that are made of them."""
