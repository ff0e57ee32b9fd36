"""The `jaxsynth` command."""
