"""`run_many`: one model on many data sets."""
