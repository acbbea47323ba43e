"""From layouts to checked routes. Nothing here touches a port."""
