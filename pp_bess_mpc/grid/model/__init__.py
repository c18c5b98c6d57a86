"""What is the network? The net's topology, limits, meters and demand, as the physics needs them."""
