"""What is being played and what a player knows: streams, QoE, the state and its features."""
