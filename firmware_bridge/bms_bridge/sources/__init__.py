"""Live sources. They open the links and read the clock, so that the decoders need do neither."""
