"""End of discharge: the circuit simulated under the load ahead, earlier discharges, and a network that blends them."""
