"""Maximum likelihood and maximum posterior."""
