"""One module per `bms-train` sub-command."""
