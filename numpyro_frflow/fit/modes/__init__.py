"""The search for the modes of a posterior, which every route shares."""
