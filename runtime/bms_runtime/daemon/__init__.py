"""`bms run`: sources to estimators to storage and outputs, for as long as the machine is up."""
