"""What each firmware says, and what to say to it. No I/O happens here: see `conversation.Talk`."""
