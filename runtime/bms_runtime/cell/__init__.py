"""What is known of a cell before it is measured: its chemistry, its profile and its equivalent circuit."""
