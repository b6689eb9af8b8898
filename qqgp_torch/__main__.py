"""`python -m qqgp_torch` is the `qqgp` command."""

from .cli import run

if __name__ == "__main__":
    run()
