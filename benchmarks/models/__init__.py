"""Models, their data and their true answers. Nothing here fits or times anything."""
