"""`python -m estimation` is `smm`."""

from estimation.cli import main

main()
