"""The subcommands. Each module has a `Command`, and `cli.py` lists them."""
