"""The commands that measure, and those that work on scans."""
