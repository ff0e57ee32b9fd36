"""`python -m jaxsynth` is the `jaxsynth` command."""

from jaxsynth.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
