"""Shows what a parent can work out about its children, without masks and with them."""
