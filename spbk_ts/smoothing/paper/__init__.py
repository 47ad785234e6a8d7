"""The estimator as Wang and Yang (2007) publish it."""
