"""Serial protocols. Decoders take bytes in any pieces, do no I/O and read no clock."""
