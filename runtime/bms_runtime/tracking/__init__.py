"""The network-free part of the estimator: gate, filter, capacity and load."""
