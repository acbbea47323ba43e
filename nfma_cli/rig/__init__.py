"""The commands for a rig and its ports."""
