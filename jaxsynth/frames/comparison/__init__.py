"""A real table beside a simulated one."""
