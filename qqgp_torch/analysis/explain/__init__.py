"""What a fitted emulator has learned."""
