"""`python -m jaxblock`."""

from jaxblock.cli import command

if __name__ == "__main__":
    command()
