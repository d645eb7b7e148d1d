"""What should a player do about the link? No sockets, and no wall clock in a decision."""
