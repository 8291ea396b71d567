"""Alarms, from all that the sensors say: also from what is kept from the estimator."""
