"""`python -m loopcert`."""

from loopcert.cli import main

main()
