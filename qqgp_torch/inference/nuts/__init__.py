"""Sampling the posterior with the No-U-Turn sampler, by Pyro's MCMC or by batched chains."""
