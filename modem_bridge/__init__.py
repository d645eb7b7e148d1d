"""What is the link doing? Live sources and recorded traces."""
