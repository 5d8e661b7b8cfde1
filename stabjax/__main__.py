"""`python -m stabjax`."""

from stabjax.cli import main

main()
