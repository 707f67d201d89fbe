"""Running solves under MPI and storing them: single contents, catalogues and studies."""
