"""The ladder, QoE, the state builder, the simulator and the future-knowing plan."""
