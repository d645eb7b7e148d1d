"""Which interface carries the traffic, and what kind of link is beneath it."""
