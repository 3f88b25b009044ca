"""Safe exploration: how the plant is held and excited while no filter is certified."""
