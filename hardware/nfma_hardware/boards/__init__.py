"""Controllers that take G-code over a serial port."""
