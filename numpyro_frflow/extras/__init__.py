"""Features that call the core, which never calls them."""
