"""`python -m femcache`."""

from femcache.cli import main

main()
