"""Many members: in blocks, on devices and in processes; sensitivity."""
