"""From a broker's messages to readings."""
