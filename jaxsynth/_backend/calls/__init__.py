"""What a public array function does around its kernel.

`settings` sets aside the caller's strict or lossy settings. `labels` lines up pandas arguments, and
`checks` refuses bad ones. After the kernel, `results` wraps the answer and warns of a miss.
`capabilities` lists the functions that cannot be traced or differentiated.
"""
