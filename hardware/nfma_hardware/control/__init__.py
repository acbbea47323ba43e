"""What boards and stages share: the driver's interface, the I/O loop and the saved state."""
