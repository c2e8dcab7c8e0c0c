"""`reloo` and `kfold`."""
