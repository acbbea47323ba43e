"""What holds only while each user gets a single wave: arcs, contours and bounds."""
