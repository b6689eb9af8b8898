"""The estimators that users meet, and their files."""
