"""The modelling language, and its compilation to numerical functions."""
