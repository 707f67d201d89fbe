"""Meshes as plain arrays: node spacing, simplices and mesh files. No DOLFINx is needed."""
