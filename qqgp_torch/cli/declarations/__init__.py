"""The flags and help of each command. The work is in `commands`, which is imported only once it is needed."""
