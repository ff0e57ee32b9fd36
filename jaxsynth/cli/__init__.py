"""The `jaxsynth` command.

`main` parses the flags that `usage` declares, without importing JAX. `running` then turns on the
`cache`, calls the module that is named for the command, and turns errors into messages. `parsed`
makes keywords of flags. `synthesize` also uses `sharing`, `job`, `findings` and `dry_run`, and
`demo` writes the `town`.
"""
