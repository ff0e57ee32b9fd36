"""The `jaxsynth` command.

`main` parses the flags that `usage` declares, without importing JAX. `running` then turns on the
compilation `cache`, calls the module that is named for the command, and turns errors into messages.
`parsed` turns flags into keyword arguments.

The command `synthesize` also uses `sharing` to connect to other processes, `job` to draw and write,
`findings` for estimates, and `dry_run` to report how its files were read. `demo` writes the made-up
data of `town`.
"""
