"""`python -m killedsde`."""

from killedsde.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
