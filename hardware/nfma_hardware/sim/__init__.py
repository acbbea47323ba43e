"""Simulated controllers that speak bytes. They share no parsing with the driver."""
