"""Dense and Kronecker algebra on all the runs."""
