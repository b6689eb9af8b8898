"""The output model, which turns latent processes into results in the units of y."""
