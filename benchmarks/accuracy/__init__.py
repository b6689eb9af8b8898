"""Studies of how well the emulators predict, and of what each part of the default earns."""
