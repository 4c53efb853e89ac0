"""Special functions that stay accurate in float32 tails, where those of ``jax.scipy`` do not."""
