"""State of charge: an extended Kalman filter (EKF) on the equivalent circuit, fused with a network."""
