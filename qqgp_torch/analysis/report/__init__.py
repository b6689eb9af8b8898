"""One HTML page about a fitted emulator."""
