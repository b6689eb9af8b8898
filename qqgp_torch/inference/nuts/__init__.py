"""Sampling the posterior with Pyro's No-U-Turn sampler."""
