"""`params="fit"`: empirical Bayes for a model's `param` sites."""
