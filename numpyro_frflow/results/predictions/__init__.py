"""The fitted model on new arguments. `draws.py` holds the order of the steps."""
