"""From uncertain inputs to the response, and from measured responses back to the inputs."""
