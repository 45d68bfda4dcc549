"""What the node receives: sensor messages and requests."""
