"""The estimator as C99, for a microcontroller."""
