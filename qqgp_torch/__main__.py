"""`python -m qqgp_torch` is the `qqgp` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="qqgp")
