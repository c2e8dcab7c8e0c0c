"""Fit, correct and judge many data sets at once. Any that raises a doubt is left to go alone."""
